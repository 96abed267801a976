import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { withCluster } from '../../test/support/cluster.js';
import { number } from '../results.js';
import type { Scenario } from '../scenario.js';
import { fill } from '../traffic.js';

export const exportImport: Scenario = {
  name: 'export',
  about: 'The time of shoal export to a file and of shoal import of it, for a million entries on three nodes.',
  onlyByName: true,
  run: (bench) =>
    withCluster({ size: 3, env: { SHOAL_MAX_MEMORY: '1GiB' } }, async ({ nodes: [node] }) => {
      await fill(node, bench.entries);
      const folder = mkdtempSync(join(tmpdir(), 'shoal-bench-'));
      const file = join(folder, 'entries.jsonl');
      async function measure(args: string[], expected: string): Promise<void> {
        const startedAtMs = performance.now();
        const command = ['dist/cmd/shoal.js', ...args, '--url', node.apiUrl];
        const { stdout, stderr } = await promisify(execFile)(process.execPath, command);
        const seconds = (performance.now() - startedAtMs) / 1000;
        if (!(stdout + stderr).includes(expected)) throw new Error(`${args[0]} did not say "${expected}": ${stderr}`);
        bench.report(`${args[0]} of ${number(bench.entries)} entries`, `${seconds.toFixed(1)} s`);
      }
      try {
        const count = bench.entries.toLocaleString('en-US');
        await measure(['export', '-o', file], `exported ${count} entries`);
        await measure(['import', file], `stored ${count},`);
      } finally {
        rmSync(folder, { recursive: true });
      }
    }),
};
