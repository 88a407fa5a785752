// The answers to PERSISTENT RESERVE IN, as mpathpersist prints them.
import {
  keyText,
  Query,
  type Registrant,
  registrantsIn,
  type Reservations,
} from '../../../core/protocols/initiator/fencing.js';

const TYPES: Record<number, string | undefined> = {
  1: 'Write Exclusive',
  3: 'Exclusive Access',
  5: 'Write Exclusive, registrants only',
  6: 'Exclusive Access, registrants only',
  7: 'Write Exclusive, all registrants',
  8: 'Exclusive Access, all registrants',
};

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

function registrant({ key, port, isHolder, scope, type, transport, name }: Registrant): string[] {
  const ports =
    port === undefined
      ? ['All target ports bit set']
      : ['All target ports bit clear', `Relative port address: 0x${port.toString(16)}`];
  const holding = isHolder
    ? ['<< Reservation holder >>', `scope: ${scope ? `${scope} ` : 'LU_SCOPE, '} type: ${typeName(type)}`]
    : ['not reservation holder'];
  return [
    `   Key = ${keyText(key)}`,
    ...[...ports, ...holding].map((line) => `      ${line}`),
    name === undefined
      ? `   Transport id: ${transport.toString('hex')}`
      : `   iSCSI ${transport[0]! >> 6 === 0 ? 'name' : 'world wide unique port id'}: ${name}`,
  ];
}

async function fullStatus(session: Reservations): Promise<string[]> {
  const answer = await session.query(Query.FULL_STATUS);
  return [`${heading(answer.readUInt32BE(0))} `, ...registrantsIn(answer).flatMap(registrant)];
}

export const REPORTS = {
  'read-keys': keys,
  'read-reservation': reservation,
  'report-capabilities': capabilities,
  'read-full-status': fullStatus,
};
