// Real certificates, made on the spot:
//
//   const ca = await createAuthority();
//   const server = await ca.issue({ commonName: 'node' });
//   startCluster({ env: { SHOAL_API_TLS_CERT: server.certPath, SHOAL_API_TLS_KEY: server.keyPath } });
//   https.get(url, { ca: ca.cert });
//   ca.remove();
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;

export interface Certificate {
  cert: string;
  key: string;
  certPath: string;
  keyPath: string;
}

export interface CertificateOptions {
  commonName?: string;
  /** Host names, IP addresses and URIs. `localhost` and `127.0.0.1` unless given. */
  names?: string[];
  /** Both unless given. */
  usages?: ('serverAuth' | 'clientAuth')[];
  notAfter?: Date;
}

export interface Authority {
  cert: string;
  certPath: string;
  directory: string;
  issue(options?: CertificateOptions): Promise<Certificate>;
  /** Deletes its files and those of all that it issued. */
  remove(): void;
}

const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

const commonFields = (notAfter = new Date(Date.now() + DAY_MS)) => ({
  serialNumber: `01${randomBytes(8).toString('hex')}`,
  notBefore: new Date(Date.now() - 2 * DAY_MS),
  notAfter,
  signingAlgorithm: ALGORITHM,
});

function alternativeName(value: string): x509.JsonGeneralName {
  if (isIP(value)) return { type: 'ip', value };
  return { type: value.includes('://') ? 'url' : 'dns', value };
}

export async function createAuthority(name = `test CA ${randomBytes(4).toString('hex')}`): Promise<Authority> {
  const directory = mkdtempSync(join(tmpdir(), 'shoal-certificates-'));
  const save = (file: string, text: string) => {
    writeFileSync(join(directory, file), text);
    return join(directory, file);
  };
  const keys = await newKeys();
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    ...commonFields(),
    name: [{ CN: [name] }],
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  });

  async function issue(options: CertificateOptions = {}): Promise<Certificate> {
    const { commonName = 'shoal', names = ['localhost', '127.0.0.1'], usages = ['serverAuth', 'clientAuth'] } = options;
    const { publicKey, privateKey } = await newKeys();
    const issued = await x509.X509CertificateGenerator.create({
      ...commonFields(options.notAfter),
      subject: [{ CN: [commonName] }],
      issuer: root.subject,
      publicKey,
      signingKey: keys.privateKey,
      extensions: [
        new x509.ExtendedKeyUsageExtension(usages.map((usage) => x509.ExtendedKeyUsage[usage])),
        ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names.map(alternativeName))] : []),
      ],
    });
    const cert = `${issued.toString('pem')}\n`;
    const key = KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
    const file = issued.serialNumber;
    return { cert, key, certPath: save(`${file}.crt`, cert), keyPath: save(`${file}.key`, key) };
  }

  const cert = `${root.toString('pem')}\n`;
  const remove = () => rmSync(directory, { recursive: true, force: true });
  return { cert, certPath: save('ca.crt', cert), directory, issue, remove };
}
