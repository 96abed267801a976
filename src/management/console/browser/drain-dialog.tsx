import type { VNode } from 'preact';
import { type DrainPlan, warningsOf } from '../../drain-warnings.js';
import { getJson, send } from './api.js';
import { Dialog } from './dialog.js';
import { useLoaded } from './hooks.js';
import { Notice } from './parts.js';

export function DrainDialog({ id, isOwn, onClose }: { id: string; isOwn: boolean; onClose(): void }): VNode {
  const { data: plan, error, isLoading } = useLoaded(() => getJson<DrainPlan>('drain/plan', { node: id }), [id]);
  const drain = (): Promise<unknown> => send('console/api/drain', { node: id }, { method: 'POST' });
  const warnings = plan ? warningsOf(plan) : [];
  return (
    <Dialog title={`Drain ${id}?`} action="Drain" isDangerous isWaiting={isLoading} onConfirm={drain} onClose={onClose}>
      <p>It hands its data to the other nodes and leaves the cluster. Only a restart brings it back.</p>
      {isLoading && <p class="muted">Checking that the others have room…</p>}
      {error && <Notice tone="warn">It is not known whether the others have room. {error}</Notice>}
      {warnings.map((warning) => (
        <Notice key={warning} tone="warn">
          {warning}
        </Notice>
      ))}
      {plan && warnings.length === 0 && <p class="muted">The others have room for it.</p>}
      {isOwn && <p class="muted">This node serves the console. Open another's before you stop it.</p>}
    </Dialog>
  );
}
