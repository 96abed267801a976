import type { Load } from '../kv/insights/types.js';

/** Gives a function that tells the process's load since its last call. */
export function loadMeter(): () => Load {
  let [lastLoop, lastCpu] = [performance.eventLoopUtilization(), process.cpuUsage()];
  return () => {
    const { active, idle } = performance.eventLoopUtilization(lastLoop);
    const { user, system } = process.cpuUsage(lastCpu);
    [lastLoop, lastCpu] = [performance.eventLoopUtilization(), process.cpuUsage()];
    const elapsedMs = Math.max(1, active + idle);
    return { busyShare: active / elapsedMs, cpuShare: Math.min(1, (user + system) / 1000 / elapsedMs) };
  };
}
