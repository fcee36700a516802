import { readdirSync, readFileSync } from 'node:fs';

/** The time that one thread has run so far; by default the main one. */
export function threadSeconds(pid: number, thread: number | string = pid): number {
  return parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')) / 1e9;
}

/** The time that a process's present threads have run so far. */
export function cpuSeconds(pid: number): number {
  return readdirSync(`/proc/${pid}/task`).reduce((sum, thread) => {
    try {
      return sum + threadSeconds(pid, thread);
    } catch {
      // The thread has just ended.
      return sum;
    }
  }, 0);
}

/** Its resident memory: now, or at its peak. */
export function residentBytes(pid: number, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return 1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)![1]);
}
