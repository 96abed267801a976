// Preloaded into nodes by --profile. One SIGUSR2 starts a CPU profile, and the next writes it.
import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { join } from 'node:path';

const session = new Session();
let isProfiling = false;
session.connect();

process.on('SIGUSR2', async () => {
  isProfiling = !isProfiling;
  if (isProfiling) {
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
  } else {
    const { profile } = await session.post('Profiler.stop');
    writeFileSync(join(process.env.BENCH_PROFILE_FOLDER, `${process.pid}.cpuprofile`), JSON.stringify(profile));
  }
  console.log(isProfiling ? 'profile started' : 'profile written');
});
