/** Offsets in a flow-mod of each version. In both, the timeouts, the priority and the buffer id follow one another. */
export const AT_10 = {
  match: 8,
  cookie: 48,
  command: 56,
  timeouts: 58,
  flags: 70,
  actions: 72,
};

export const AT_13 = {
  cookie: 8,
  table: 24,
  timeouts: 26,
  outPort: 36,
  flags: 44,
  match: 48,
};
