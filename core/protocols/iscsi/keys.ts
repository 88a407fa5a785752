// Answers to the keys that a target proposes at login (RFC 7143, sections 6.2 and 13).

/** These tell, or belong to authentication. They take no answer. */
const DECLARED = /^(Target(Name|Alias|Address|PortalGroupTag)|MaxRecvDataSegmentLength|AuthMethod|CHAP_\w+)$/;
const NO_PROPOSAL = ['NotUnderstood', 'Irrelevant', 'Reject'];
/** Keys that we never propose ourselves. */
const OTHERS: Record<string, string | number> = {
  IFMarker: 'No',
  OFMarker: 'No',
  IFMarkInt: 'Reject',
  OFMarkInt: 'Reject',
  RDMAExtensions: 'No',
  TaskReporting: 'RFC3720',
  iSCSIProtocolLevel: 1,
};
const LISTS = ['HeaderDigest', 'DataDigest', 'TaskReporting'];

/** Undefined if it takes none. `ours` holds what we would propose. */
export function answerTo(key: string, proposal: string, ours: Record<string, string | number>): string | undefined {
  if (DECLARED.test(key) || NO_PROPOSAL.includes(proposal)) return undefined;
  const known = { ...OTHERS, ...ours };
  if (!Object.hasOwn(known, key)) return 'NotUnderstood';
  const wish = known[key]!;
  if (LISTS.includes(key))
    return proposal.split(',').find((value) => String(wish).split(',').includes(value)) ?? 'Reject';
  if (key === 'ImmediateData') return proposal === 'No' ? 'No' : 'Yes';
  if (typeof wish === 'string') return wish;
  if (!(Number(proposal) >= 0)) return 'Reject';
  return String((key === 'DefaultTime2Wait' ? Math.max : Math.min)(wish, Number(proposal)));
}
