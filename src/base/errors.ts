/** Too few owners answered. A write that fails with it may still take effect. The message names the cause. */
export class UnavailableError extends Error {}

/** An atomic update that may have taken effect, or may yet. After any other `UnavailableError`, one has not. */
export class OutcomeUnknownError extends UnavailableError {}

/** The caller asked for what the rules do not allow. The message says which. */
export class InvalidError extends Error {}

/** The caller's credentials do not reach this key. Nothing was changed. */
export class ForbiddenError extends Error {}

/** The value or artifact can never fit. The message names the limit. */
export class TooLargeError extends Error {}

/** This node is leaving the cluster and takes no more writes. Nothing was changed. */
export class DrainingError extends Error {
  constructor() {
    super('this node is draining; write through another node');
  }
}

/** The node cannot start as it was told to. The message names the setting, and is all that the user needs to see. */
export class SettingError extends Error {}
