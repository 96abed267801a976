import type { Runtime } from '../base/runtime.js';
import type { ArtifactInfo, ArtifactName, ArtifactQuery, Artifacts } from './types.js';

/**
 * Makes a miss of every artifact above the age, whichever tier it comes from and whatever the limit was when it was
 * stored. New uploads also get a deadline, so that their room comes back without a read.
 */
export function withMaxAge(artifacts: Artifacts, ageMsMax: number | undefined, runtime: Runtime): Artifacts {
  if (ageMsMax === undefined) return artifacts;
  const isYoung = ({ storedAtMs }: ArtifactInfo<unknown>): boolean => runtime.wallUs() / 1000 - storedAtMs < ageMsMax;
  const ifYoung = <T extends ArtifactInfo<unknown>>(info: T | undefined): T | undefined =>
    info && isYoung(info) ? info : undefined;
  return {
    sizeMax: artifacts.sizeMax,
    put: (name, upload) => artifacts.put(name, { ...upload, ageMsLeft: ageMsMax }),
    stat: async <Meta>(name: ArtifactName) => ifYoung(await artifacts.stat<Meta>(name)),
    statScratch: (name) => artifacts.statScratch(name),
    peek: async <Meta>(name: ArtifactName) => ifYoung(await artifacts.peek<Meta>(name)),
    async open<Meta>(name: ArtifactName) {
      const artifact = await artifacts.open<Meta>(name);
      if (artifact && isYoung(artifact)) return artifact;
      artifact?.close();
      return undefined;
    },
    async list<Meta>(query: ArtifactQuery) {
      const page = await artifacts.list<Meta>(query);
      return { ...page, artifacts: page.artifacts.filter(isYoung) };
    },
    delete: (name) => artifacts.delete(name),
    purge: (tenant, kind, team) => artifacts.purge(tenant, kind, team),
  };
}
