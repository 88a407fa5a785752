// The answers to PERSISTENT RESERVE IN, as mpathpersist prints them.
import { keyText, Query, type Reservations } from '../../core/protocols/initiator/fencing.js';

const TYPES: Record<number, string | undefined> = {
  1: 'Write Exclusive',
  3: 'Exclusive Access',
  5: 'Write Exclusive, registrants only',
  6: 'Exclusive Access, registrants only',
  7: 'Write Exclusive, all registrants',
  8: 'Exclusive Access, all registrants',
};
const DESCRIPTOR_BYTES = 24;
const ISCSI = 5;

const typeName = (type: number): string => TYPES[type] ?? `obsolete [${type > 9 ? `0x${type.toString(16)}` : type}]`;
const heading = (generation: number): string => `  PR generation=0x${generation.toString(16)}`;

async function keys(session: Reservations): Promise<string[]> {
  const { generation, keys: found } = await session.keys();
  const noun = ['key.', 'key follows:'][found.length] ?? 'keys follow:';
  return [
    `${heading(generation)}, \t${found.length} registered reservation ${noun}`,
    ...found.map((key) => `    ${keyText(key)}`),
  ];
}

async function reservation(session: Reservations): Promise<string[]> {
  const { generation, held } = await session.reservation();
  if (!held) return [`${heading(generation)}, there is NO reservation held `];
  return [
    `${heading(generation)}, Reservation follows:`,
    `   Key = ${keyText(held.key)}`,
    `  scope = ${held.scope || 'LU_SCOPE'}, type = ${typeName(held.type)}`,
  ];
}

async function capabilities(session: Reservations): Promise<string[]> {
  const answer = await session.query(Query.CAPABILITIES);
  const bit = (byte: number, mask: number): number => Number((answer[byte]! & mask) !== 0);
  const types = [7, 6, 5, 3, 1, 8].map((type) => `      ${typeName(type)}: ${bit(4 + (type >> 3), 1 << (type & 7))}`);
  return [
    'Report capabilities response:',
    `  Compatible Reservation Handling(CRH): ${bit(2, 0x10)}`,
    `  Specify Initiator Ports Capable(SIP_C): ${bit(2, 0x08)}`,
    `  All Target Ports Capable(ATP_C): ${bit(2, 0x04)}`,
    `  Persist Through Power Loss Capable(PTPL_C): ${bit(2, 0x01)}`,
    `  Type Mask Valid(TMV): ${bit(3, 0x80)}`,
    `  Allow Commands: ${bit(3, 0x70)}`,
    `  Persist Through Power Loss Active(PTPL_A): ${bit(3, 0x01)}`,
    ...(bit(3, 0x80) ? ['    Support indicated in Type mask:', ...types] : []),
  ];
}

function registrant(descriptor: Buffer): string[] {
  const [flags, scopeAndType, transport] = [descriptor[12]!, descriptor[13]!, descriptor.subarray(DESCRIPTOR_BYTES)];
  const port = `      Relative port address: 0x${descriptor.readUInt16BE(18).toString(16)}`;
  const scope = `      scope: ${scopeAndType >> 4 ? `${scopeAndType >> 4} ` : 'LU_SCOPE, '} type: ${typeName(scopeAndType & 15)}`;
  const [protocol, format] = [(transport[0] ?? 0) & 15, (transport[0] ?? 0) >> 6];
  const name = transport.toString('latin1', 4).split('\0', 1)[0];
  return [
    `   Key = ${keyText(descriptor.readBigUInt64BE(0))}`,
    ...(flags & 2 ? ['      All target ports bit set'] : ['      All target ports bit clear', port]),
    ...(flags & 1 ? ['      << Reservation holder >>', scope] : ['      not reservation holder']),
    protocol === ISCSI
      ? `   iSCSI ${format === 0 ? 'name' : 'world wide unique port id'}: ${name}`
      : `   Transport protocol ${protocol}: ${transport.toString('hex')}`,
  ];
}

async function fullStatus(session: Reservations): Promise<string[]> {
  const answer = await session.query(Query.FULL_STATUS);
  const lines = [`${heading(answer.readUInt32BE(0))} `];
  for (let at = 8, end; at + DESCRIPTOR_BYTES <= answer.length; at = end) {
    end = at + DESCRIPTOR_BYTES + answer.readUInt32BE(at + DESCRIPTOR_BYTES - 4);
    lines.push(...registrant(answer.subarray(at, end)));
  }
  return lines;
}

export const REPORTS = {
  'read-keys': keys,
  'read-reservation': reservation,
  'report-capabilities': capabilities,
  'read-full-status': fullStatus,
};
