import { createArtifacts } from '../../src/artifacts/service.js';
import { HeldArtifacts } from '../../src/artifacts/transfer/held.js';
import type { Artifacts } from '../../src/artifacts/types.js';
import type { Member } from '../../src/cluster/types.js';
import { KeyBrowser } from '../../src/kv/listing/browser.js';
import { KeyWalk } from '../../src/kv/listing/walk.js';
import type { Core } from '../../src/kv/types.js';
import type { SimProcess } from './process.js';
import type { NodeParts, SimNode } from './world.js';

/** A node from one start to its end, with the services that production builds on its core. */
export interface Run {
  id: string;
  address: string;
  core: Core;
  process: SimProcess;
  browser: KeyBrowser;
  walk: KeyWalk;
  held: HeldArtifacts;
  artifacts: Artifacts;
}

/** All runs of a world's nodes. The world is given `attach` as its `tamper`. */
export class Runs {
  readonly all: Run[] = [];

  /** Without `hasArtifacts` the runs lack that service, and so send none of its messages. */
  constructor(private readonly hasArtifacts = true) {}

  readonly attach = (core: Core, { network, runtime, log }: NodeParts): void => {
    const { id, address } = core.topology.self;
    const browser = new KeyBrowser(core, network, runtime);
    const run = { id, address, core, process: runtime, browser, walk: new KeyWalk(core, network, runtime) } as Run;
    if (this.hasArtifacts) {
      run.held = new HeldArtifacts({ core, network, runtime, log, sizeMax: Infinity });
      run.artifacts = createArtifacts({ held: run.held, runtime });
    }
    this.all.push(run);
  };

  get alive(): Run[] {
    return this.all.filter(({ process }) => process.alive);
  }

  /** Alive, and not paused. */
  get running(): Run[] {
    return this.all.filter(({ process }) => process.isRunning);
  }

  of(node: SimNode): Run {
    return this.all.findLast(({ core }) => core === node.core) as Run;
  }

  /** Undefined if it has ended, or has since become another member. */
  behind({ incarnation }: Member): Run | undefined {
    return this.all.find(({ core, process }) => process.alive && core.topology.self.incarnation === incarnation);
  }
}
