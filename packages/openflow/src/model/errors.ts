/** The error types of OpenFlow 1.3 and their codes, both in wire order. */
// prettier-ignore
export const ERROR_CODES = {
  helloFailed: ['incompatible', 'eperm'],
  badRequest: [
    'badVersion', 'badType', 'badMultipart', 'badExperimenter', 'badExpType', 'eperm', 'badLen', 'bufferEmpty',
    'bufferUnknown', 'badTableId', 'isSlave', 'badPort', 'badPacket', 'multipartBufferOverflow',
  ],
  badAction: [
    'badType', 'badLen', 'badExperimenter', 'badExpType', 'badOutPort', 'badArgument', 'eperm', 'tooMany',
    'badQueue', 'badOutGroup', 'matchInconsistent', 'unsupportedOrder', 'badTag', 'badSetType', 'badSetLen',
    'badSetArgument',
  ],
  badInstruction: [
    'unknownInst', 'unsupInst', 'badTableId', 'unsupMetadata', 'unsupMetadataMask', 'badExperimenter',
    'badExpType', 'badLen', 'eperm',
  ],
  badMatch: [
    'badType', 'badLen', 'badTag', 'badDlAddrMask', 'badNwAddrMask', 'badWildcards', 'badField', 'badValue',
    'badMask', 'badPrereq', 'dupField', 'eperm',
  ],
  flowModFailed: ['unknown', 'tableFull', 'badTableId', 'overlap', 'eperm', 'badTimeout', 'badCommand', 'badFlags'],
  groupModFailed: [
    'groupExists', 'invalidGroup', 'weightUnsupported', 'outOfGroups', 'outOfBuckets', 'chainingUnsupported',
    'watchUnsupported', 'loop', 'unknownGroup', 'chainedGroup', 'badType', 'badCommand', 'badBucket', 'badWatch',
    'eperm',
  ],
  portModFailed: ['badPort', 'badHwAddr', 'badConfig', 'badAdvertise', 'eperm'],
  tableModFailed: ['badTable', 'badConfig', 'eperm'],
  queueOpFailed: ['badPort', 'badQueue', 'eperm'],
  switchConfigFailed: ['badFlags', 'badLen', 'eperm'],
  roleRequestFailed: ['stale', 'unsup', 'badRole'],
  meterModFailed: [
    'unknown', 'meterExists', 'invalidMeter', 'unknownMeter', 'badCommand', 'badFlags', 'badRate', 'badBurst',
    'badBand', 'badBandValue', 'outOfMeters', 'outOfBands',
  ],
  tableFeaturesFailed: ['badTable', 'badMetadata', 'badType', 'badLen', 'badArgument', 'eperm'],
} as const;

export type ErrorType = keyof typeof ERROR_CODES;

/** An error as `type.code`, named as in OpenFlow 1.3; then the two that only 1.0 has, and any other. */
export type ErrorKind =
  | { [Type in ErrorType]: `${Type}.${(typeof ERROR_CODES)[Type][number]}` }[ErrorType]
  | 'flowModFailed.unsupported'
  | 'flowModFailed.badEmergTimeout'
  | 'unknown.unknown';

/** A refusal that goes back to the peer. It has no stack: a peer can cause one with every message. */
export class OpenFlowError extends Error {
  readonly kind: ErrorKind;

  constructor(kind: ErrorKind, message: string) {
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = limit;
    this.name = 'OpenFlowError';
    this.kind = kind;
  }
}
