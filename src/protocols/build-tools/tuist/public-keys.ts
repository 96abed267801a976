import { createPublicKey, type KeyObject } from 'node:crypto';
import { readSecretFile } from '../../../auth/secret-file.js';

const FILE_BYTES_MAX = 64 * 1024;
/** A token names no key, so each may have to be tried. */
const KEYS_MAX = 8;
const BLOCK = /-----BEGIN ([A-Z ]+)-----[^-]*-----END \1-----/g;

/** The keys in PEM text, or in the file that the text names. Throws an error that gives the cause, and no key. */
export function readPublicKeys(textOrPath: string): KeyObject[] {
  const text = textOrPath.includes('-----BEGIN') ? textOrPath : readSecretFile(textOrPath, FILE_BYTES_MAX).toString();
  // A file of variables has no way to write a line break.
  const blocks = [...text.replaceAll('\\n', '\n').matchAll(BLOCK)];
  if (blocks.length === 0 || blocks.length > KEYS_MAX || blocks.length !== text.split('-----BEGIN').length - 1) {
    throw new Error(`expected 1 to ${KEYS_MAX} whole PEM blocks`);
  }
  return blocks.map(([pem, label], index) => {
    if (label.includes('PRIVATE')) throw new Error('a private key could sign tokens: give only its public half');
    const key = publicKeyIn(pem);
    if (key?.asymmetricKeyDetails?.namedCurve === 'prime256v1') return key;
    throw new Error(`block ${index + 1} is not a P-256 public key, which ES256 needs`);
  });
}

function publicKeyIn(pem: string): KeyObject | undefined {
  try {
    return createPublicKey(pem);
  } catch {
    return undefined;
  }
}
