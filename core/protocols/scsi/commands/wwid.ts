// The WWID of a logical unit, from its identification page (0x83) or else its serial number (0x80).
import { type Identity, printable } from '../../initiator/connection.js';

const Designator = { VENDOR: 0, T10: 1, EUI: 2, NAA: 3, PORT_GROUP: 5 } as const;
const CodeSet = { BINARY: 1, ASCII: 2 } as const;
const REGISTERED_NAA = [5, 6];
/** scsi_id passes over a designator that would be longer. */
const MAX_CHARACTERS = 255;

/** What a WWID is made from. The pages are without their headers. */
export interface Naming {
  /** The vendor and the product of the standard INQUIRY data, with their padding. */
  maker: Buffer;
  names: Buffer;
  serial: Buffer;
}

interface Descriptor {
  type: number;
  codeSet: number;
  isOfUnit: boolean;
  value: Buffer;
}

function descriptorsOf(page: Buffer): Descriptor[] {
  const descriptors: Descriptor[] = [];
  for (let at = 0; at + 4 <= page.length; at += 4 + page[at + 3]!) {
    descriptors.push({
      type: page[at + 1]! & 15,
      codeSet: page[at]! & 15,
      isOfUnit: (page[at + 1]! & 0x30) === 0,
      value: page.subarray(at + 4, at + 4 + page[at + 3]!),
    });
  }
  return descriptors;
}

/** Before SPC-2 the page held one NAA number. Its third byte lies where a descriptor has a reserved zero. */
function isBareNumber(page: Buffer): boolean {
  return (page[2] ?? 0) !== 0;
}

export function portGroupOf(page: Buffer): number | undefined {
  const group = descriptorsOf(page).find(({ type, value }) => type === Designator.PORT_GROUP && value.length >= 4);
  return group?.value.readUInt16BE(2);
}

function designatorsOf(page: Buffer): Descriptor[] {
  return descriptorsOf(page).filter(
    ({ isOfUnit, type, value }) => isOfUnit && type <= Designator.NAA && value[0] !== undefined,
  );
}

function naaOf({ type, value }: Descriptor): number {
  return type === Designator.NAA ? value[0]! >> 4 : 0;
}

function untilNul(bytes: Buffer): string {
  return bytes.toString('latin1').replace(/\0.*/s, '');
}

function textOf({ type, codeSet, value }: Descriptor, maker: string): string {
  const text = codeSet === CodeSet.BINARY ? value.toString('hex') : untilNul(value);
  return `${type}${type === Designator.VENDOR ? maker : ''}${text}`;
}

function withSafeCharacters(id: string): string {
  return id
    .trim()
    .replace(/\s+/g, '_')
    .replace(/[^\w#+.:=@-]/g, '_');
}

/** As udev's scsi_id spells ID_SERIAL: the kind of the best designator, then its value. Empty if the unit has none. */
export function wwidOf(naming: Naming): string {
  const { names, serial } = naming;
  if (isBareNumber(names)) return `${Designator.NAA}${names.toString('hex')}`;
  const maker = naming.maker.toString('latin1').replaceAll('\0', ' ');
  const rank = (descriptor: Descriptor): number =>
    8 * descriptor.type + 2 * REGISTERED_NAA.indexOf(naaOf(descriptor)) - descriptor.codeSet;
  const best = designatorsOf(names)
    .filter(({ codeSet }) => codeSet === CodeSet.BINARY || codeSet === CodeSet.ASCII)
    .sort((one, other) => rank(other) - rank(one))
    .map((descriptor) => textOf(descriptor, maker))
    .find((text) => text.length <= MAX_CHARACTERS);
  if (best === undefined && printable(serial) === '') return formerWwidOf(naming);
  return withSafeCharacters(best ?? `S${maker}${untilNul(serial)}`);
}

/** How earlier releases spelled it, and so what stored maps, bindings and records may call the disk. */
export function formerWwidOf({ maker, names, serial }: Naming): string {
  const padded = printable(maker.subarray(0, 8)).padEnd(8) + printable(maker.subarray(8)).padEnd(16);
  const rank = (descriptor: Descriptor): number => 16 * descriptor.type + naaOf(descriptor);
  const [best] = designatorsOf(names).sort((one, other) => rank(other) - rank(one));
  return withSafeCharacters(best ? textOf(best, padded) : printable(serial) && `S${padded}${printable(serial)}`);
}

/** Whether either spelling falls back on the serial number. */
export function needsSerial(names: Buffer): boolean {
  const naming = { maker: Buffer.alloc(0), names, serial: Buffer.from('0') };
  return [wwidOf, formerWwidOf].some((spell) => spell(naming).startsWith('S'));
}

export function wwidsOf(
  naming: Naming,
  keepsFormer: ((former: string, standard: string) => boolean) | undefined,
): Pick<Identity, 'wwid' | 'standardWwid'> {
  const standard = wwidOf(naming);
  const former = formerWwidOf(naming);
  return former !== standard && keepsFormer?.(former, standard)
    ? { wwid: former, standardWwid: standard }
    : { wwid: standard };
}
