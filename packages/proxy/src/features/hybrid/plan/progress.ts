/** A run that ends sooner shows nothing. */
const QUIET_MS = 1000;

/** Progress on standard error: one line that rewrites itself on a terminal, and JSON lines elsewhere. */
export function showProgress(): { update: (step: string, share: number) => void; clear: () => void } {
  const { stderr } = process;
  const [erase, intervalMs] = stderr.isTTY ? ['\r\x1b[K', 100] : ['', 2000];
  let due = performance.now() + (stderr.isTTY ? QUIET_MS : intervalMs);
  return {
    update(step, share) {
      if (performance.now() < due) return;
      due = performance.now() + intervalMs;
      const percent = Math.floor(share * 100);
      stderr.write(erase ? `${erase}${step}: ${percent}%` : `${JSON.stringify({ msg: step, percent })}\n`);
    },
    clear: () => void stderr.write(erase),
  };
}
