export interface Keys {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string | undefined;
  expiration?: Date | undefined;
}

/** Where the keys that sign a request come from. */
export interface Credentials {
  /** For messages, such as "the instance's role". */
  readonly name: string;
  /** Rejects with an error whose message is safe to log. */
  keys(): Promise<Keys>;
  /** The bucket no longer takes these, whatever this machine's clock says. */
  noteExpired(keys: Keys): void;
  close(): void;
}

export interface Role {
  name: string;
  /** Asks for new keys. Rejects with an error whose message is safe to log. */
  assume(): Promise<Keys>;
}
