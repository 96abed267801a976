import type { Log } from '../../base/log.js';
import type { View } from '../view.js';
import { isInView, type Status } from './status.js';

/** Tells the operator which members name another number of copies than the cluster keeps, each time that changes. */
export class ReplicationLog {
  private said = '';

  constructor(private readonly log: Log) {}

  review(view: View, statuses: readonly Status[]): void {
    // While a new view spreads, the picture is not whole.
    const members = statuses.filter((status) => isInView(status, view) && status.role === 'member');
    if (members.length < statuses.filter(({ role }) => role === 'member').length) return;
    const named = members
      .filter(({ replication = view.replication }) => replication !== view.replication)
      .map(({ member, replication }) => `${member.id}=${replication}`)
      .sort();
    if (named.join() === this.said) return;
    this.said = named.join();
    const fields = { copies: view.replication, named };
    if (named.length === 0) this.log.info(fields, 'no member names another SHOAL_REPLICATION');
    else
      this.log.warn(fields, 'SHOAL_REPLICATION differs; the number of copies changes once all members name the same');
  }
}
