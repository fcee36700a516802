/** Every fixed bound of the proxy. docs/limits.md says what happens past each. */
const KiB = 1024;
const MiB = 1024 * KiB;

export const LIMITS = {
  /** Switch connections at once, and how many of them may still be in their handshake. */
  switches: 20_000,
  handshakes: 2_048,
  portsPerSwitch: 65_536,
  /** Connections to one management socket. */
  managementGuests: 32,
  /** Slice ids are 12 bits wide; 0 is the proxy's own. */
  sliceIds: 4_094,

  handshakeMs: 10_000,
  /** How long a switch may take over the next answer that the proxy cannot do without. */
  answerMs: 60_000,
  /** How long a switch may keep the proxy waiting before that is an alarm. */
  slowMs: 5_000,
  /** After this, a 1.0 switch that skips requests and has no journal is served on its features alone. */
  optionalRequestMs: 750,
  requestMs: 10_000,
  /** How long a switch may take to finish what a retiring session sent it. */
  retireMs: 10_000,
  /** How long a connection has to answer an echo when another claims its datapath id: one with its ports, or with others. */
  reconnectMs: 1_000,
  rivalMs: 15_000,
  /** A longer gap between ticks is the proxy's own delay, and does not count towards these waits. */
  tickGapMs: 500,
  /** Each switch is audited this often. In that time all switches together list about this many entries, or twice that. */
  auditMs: 20_000,
  auditedEntries: 50_000,
  /** Bytes of a listing that wait to be compared. Past this, the switch's other messages wait with them. */
  setAsideBytes: 256 * MiB,
  /** Foreign flows that one audit deals with. */
  foreignFlows: 65_536,
  /** How long an alarm outlasts its cause, and how many are kept. */
  alarmMs: 60_000,
  alarms: 1_000,
  idleBeforeEchoMs: 5_000,
  silenceMs: 20_000,
  /** A switch gets an echo request after this many messages, so that it can show how far it has got. */
  messagesPerMark: 256,

  /** Bytes waiting to reach a guest: past these it loses packet-ins, is not served, and is dropped. */
  guestCongested: 1 * MiB,
  guestBlocked: 4 * MiB,
  guestDropped: 256 * MiB,
  /** How long a peer with output waiting may read nothing. */
  stalledMs: 30_000,
  /** Bytes waiting to reach a switch, past which its guests wait. */
  switchCongested: 256 * KiB,
  /** Bytes of delayed requests for one connection, past which its socket is not read. */
  delayedBytes: 256 * KiB,
  /** How long a guest may keep that queue from ever emptying once it was full. */
  floodMs: 300_000,
  malformedBurst: 1_000,
  malformedPerSecond: 100,
  /** How long the work for one switch may hold the event loop before the sockets are read again. */
  turnMs: 2,

  /** Requests of one slice that the switch has not yet confirmed: when it is alone, and when it shares. */
  unconfirmedAlone: 65_536,
  unconfirmedShared: 4_096,
  /** The same for one request that touches many rules, on a shared switch. */
  unconfirmedSteps: 1_280,
  /** Unanswered statistics requests of one slice. */
  openQuestions: 8,

  /** For one slice on one switch. */
  rules: 4_000_000,
  ruleBytes: 1024 * MiB,
  entriesPerRule: 65_536,
  groups: 65_536,
  meters: 65_536,
  /** Exact matches that one masked match may become on a switch that lacks the mask. */
  expansion: 4_096,
  /** Buffered packets remembered for one switch. */
  buffers: 65_536,
  /** Packet-ins a second that no guest hears, before the switch is told to drop them. */
  unheardPerSecond: 100,
} as const;
