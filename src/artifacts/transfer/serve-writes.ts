import { within } from '../../base/runtime.js';
import { compareEditions, isNewer } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { Incoming } from './incoming.js';
import { POLL_MS, type Progress, toStamp, type WireStamp } from './messages.js';

/** Takes uploads and deletions into this node's copies, from other nodes and from this one. */
export function serveWrites(context: ArtifactContext): void {
  const { copies, handles, peers, runtime, versions } = context;

  async function stateOf(step: Promise<boolean>): Promise<Progress['state']> {
    // A step rejects when its upload is closed under it, or when the queue for room is full.
    const outcome = await within(runtime, POLL_MS, step).catch(() => false);
    if (outcome === 'waiting') return outcome;
    return outcome ? 'done' : 'refused';
  }

  async function progress(incoming: Incoming, step: Promise<boolean>): Promise<Progress> {
    const state = await stateOf(step);
    return { state, held: copies.stat(incoming.id, false)?.version ?? 0, cause: incoming.failure?.message };
  }

  async function storeWhole(handle: string, incoming: Incoming, stamp: WireStamp, bytes: Uint8Array): Promise<boolean> {
    const sinceMs = runtime.nowMs();
    try {
      // If a repeat of the request got here as well, only one of the two publishes.
      if ((await incoming.reserve(bytes.length)) && (await incoming.write(0, bytes))) {
        await incoming.publish(bytes.length, toStamp(stamp, sinceMs));
      }
      return !isNewer(stamp, copies.stat(incoming.id, false));
    } finally {
      if (handles.get(handle) === incoming) handles.close(handle);
    }
  }

  peers.handle('store', async ({ handle, id, stamp, bytes }) => {
    versions.observe(stamp.version);
    let state: Progress['state'] = 'done';
    let cause: string | undefined;
    if (bytes === null) {
      await copies.putTombstone(id, toStamp(stamp, runtime.nowMs()));
      await copies.flush?.(id);
    } else if (isNewer(stamp, copies.stat(id, false))) {
      const incoming = handles.get<Incoming>(handle) ?? handles.add(handle, new Incoming(context, id));
      state = await stateOf(storeWhole(handle, incoming, stamp, bytes));
      cause = incoming.failure?.message;
    }
    const held = copies.stat(id, false);
    // A node with no room at all keeps not even a tombstone.
    if (bytes === null && !held) state = 'refused';
    return { state, cause, held: held?.version ?? 0, kept: held !== undefined && compareEditions(held, stamp) > 0 };
  });

  peers.handle('admit', ({ handle, id, admission, bytes, sentBytes }) => {
    let incoming = handles.get<Incoming>(handle);
    if (!incoming && sentBytes > 0) return { state: 'refused', held: 0 };
    incoming ??= handles.add(handle, new Incoming(context, id));
    return progress(incoming, incoming.admit(admission, bytes));
  });

  peers.handle('write', ({ handle, offset, bytes }) => {
    const incoming = handles.get<Incoming>(handle);
    return incoming ? progress(incoming, incoming.write(offset, bytes)) : { state: 'refused', held: 0 };
  });

  peers.handle('publish', async ({ handle, id, size, stamp }) => {
    versions.observe(stamp.version);
    const incoming = handles.get<Incoming>(handle);
    try {
      await incoming?.publish(size, toStamp(stamp, runtime.nowMs()));
    } finally {
      handles.close(handle);
    }
    const held = copies.stat(id, false);
    return {
      state: isNewer(stamp, held) ? 'refused' : 'done',
      held: held?.version ?? 0,
      cause: incoming?.failure?.message,
    };
  });

  peers.handle('renew', ({ handle }) => {
    handles.get(handle);
    return null;
  });

  peers.handle('end', ({ handle }) => {
    handles.close(handle);
    return null;
  });
}
