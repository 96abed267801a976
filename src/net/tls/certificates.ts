import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { mayBeContent, readSecretFile } from '../../auth/secret-file.js';
import { SettingError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { watchFiles } from '../../settings/watch.js';

const FILE_BYTES_MAX = 4 * 1024 * 1024;
const CERTIFICATE_BLOCK = /-----BEGIN CERTIFICATE-----[^-]*(?:-----END CERTIFICATE-----)?/g;

export interface PemFile {
  path: string;
  /** The flag or variable that named it. */
  source: string;
}

export interface CertificateFiles {
  cert: PemFile;
  key: PemFile;
  ca: PemFile | undefined;
}

interface Loaded {
  options: SecureContextOptions;
  context: SecureContext;
  leaf: X509Certificate;
}

/** A certificate, its key and the authorities to trust, kept current with their files. */
export class Certificates {
  /** Stops watching the files. */
  readonly close: () => void;
  private loaded: Loaded;
  private readonly listeners: (() => void)[] = [];

  /** Throws a `SettingError` if the files are unusable. Later, unusable files leave the last good ones in force. */
  constructor(
    private readonly files: CertificateFiles,
    private readonly log: Log,
  ) {
    const paths = [files.cert, files.key, files.ca].flatMap((file) => file?.path ?? []);
    this.close = watchFiles(paths, () => this.reload());
    try {
      this.loaded = load(files);
    } catch (error) {
      this.close();
      throw error;
    }
    // Not a reason to stay down: the renewed file is taken up when it comes.
    const fault = validityFault(this.loaded.leaf);
    if (fault !== undefined) log.warn({ file: files.cert.path, cause: fault }, 'clients will refuse the certificate');
  }

  get options(): SecureContextOptions {
    return this.loaded.options;
  }

  get context(): SecureContext {
    return this.loaded.context;
  }

  onReload(listener: () => void): void {
    this.listeners.push(listener);
  }

  private reload(): void {
    const file = this.files.cert.path;
    try {
      const next = load(this.files);
      const fault = validityFault(next.leaf);
      if (fault !== undefined && validityFault(this.loaded.leaf) === undefined) throw faultIn(this.files.cert, fault);
      this.loaded = next;
    } catch (error) {
      this.log.error({ file, cause: (error as Error).message }, 'keeping the old certificates');
      return;
    }
    for (const listener of this.listeners) listener();
    this.log.info({ file, validTo: this.loaded.leaf.validTo }, 'reloaded the certificates');
  }
}

function load(files: CertificateFiles): Loaded {
  const chain = readCertificates(files.cert);
  const key = readKey(files.key);
  if (!chain[0].checkPrivateKey(key)) {
    throw faultIn(files.key, `this key does not match the first certificate in ${files.cert.path}`);
  }
  const options: SecureContextOptions = {
    cert: chain.join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }),
    ca: files.ca && readCertificates(files.ca).map(String),
    minVersion: 'TLSv1.2',
  };
  try {
    return { options, context: createSecureContext(options), leaf: chain[0] };
  } catch (error) {
    throw faultIn(files.cert, `TLS cannot use it: ${(error as Error).message}`);
  }
}

function validityFault({ validFrom, validTo }: X509Certificate): string | undefined {
  if (Date.parse(validTo) < Date.now()) return `it expired on ${validTo}`;
  return Date.parse(validFrom) > Date.now() + 60_000 ? `it is not valid before ${validFrom}` : undefined;
}

/** Each is parsed here, because Node.js passes over a damaged authority in silence. */
function readCertificates(file: PemFile): X509Certificate[] {
  const blocks = readText(file).match(CERTIFICATE_BLOCK);
  if (blocks === null) throw faultIn(file, 'it has no PEM certificate ("BEGIN CERTIFICATE")');
  return blocks.map((block, index) => {
    try {
      return new X509Certificate(block);
    } catch {
      throw faultIn(file, `certificate ${index + 1} in it is damaged or cut short`);
    }
  });
}

function readKey(file: PemFile): KeyObject {
  const text = readText(file);
  if (/BEGIN ENCRYPTED PRIVATE KEY|Proc-Type: *4,ENCRYPTED/.test(text)) {
    throw faultIn(file, 'the key is encrypted; save it without a passphrase (openssl pkey -in OLD -out NEW)');
  }
  try {
    return createPrivateKey(text);
  } catch {
    throw faultIn(file, 'it has no whole PEM private key ("BEGIN PRIVATE KEY")');
  }
}

/** Takes what Windows tools write too: a byte-order mark, UTF-16 and CRLF. */
function readText(file: PemFile): string {
  let bytes: Buffer;
  try {
    bytes = readSecretFile(file.path, FILE_BYTES_MAX);
  } catch (error) {
    throw faultIn(file, (error as Error).message);
  }
  const text = bytes.toString(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf16le' : 'utf8');
  return text.replace(/[\uFEFF\r]/g, '');
}

function faultIn({ source, path }: PemFile, cause: string): SettingError {
  return new SettingError(`${mayBeContent(path) ? source : `${source}=${JSON.stringify(path)}`}: ${cause}`);
}
