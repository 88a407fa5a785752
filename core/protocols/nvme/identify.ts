// What a controller and a namespace say of themselves.
import { StackError } from '../../runtime/errors.js';
import { type Identity, printable } from '../initiator/connection.js';

export const IDENTIFY_BYTES = 4096;
export const Structure = { NAMESPACE: 0, CONTROLLER: 1, ACTIVE_NAMESPACES: 2, DESCRIPTORS: 3, NVM_LIMITS: 6 };
const Descriptor = { EUI64: 1, NGUID: 2, UUID: 3, COMMAND_SET: 4 };
const READS_ONES = 2;
const HAS_PREFERENCES = 0x10;
const ZEROES_DEALLOCATE = 0x08;
const COMMAND_BYTES = 64;

export interface ControllerFacts {
  described: Pick<Identity, 'vendor' | 'product' | 'revision' | 'serial'>;
  /** How Linux begins the WWID of a namespace that has no id. */
  makeshiftWwid: string;
  /** The largest transfer is the smallest page, doubled so often; 0 if there is no limit. */
  transferShift: number;
  inCapsuleBytes: number;
  maxCommands: number;
  events: number;
  hasVolatileCache: boolean;
  deallocates: boolean;
  writesZeroes: boolean;
  /** 0 if it does not report ANA. */
  anaGroups: number;
  maxNamespaces: number;
  transitionMs: number;
  keepAliveUnitMs: number;
  /** Whether any command counts as a keep-alive. */
  isKeptAliveByTraffic: boolean;
  /** How long it needs to give up its commands once it has lost the host; 0 if it does not say. */
  quiesceMs: number;
}

export interface NamespaceFacts {
  size: number;
  blockSize: number;
  readOnly: boolean;
  anaGroup: number;
  /** A discarded block must read as zeros or as before. */
  mayDiscard: boolean;
  /** The size of the pages that it would like to free; 0 if it does not say. */
  pageBytes: number;
  /** Whether Write Zeroes takes the Deallocate bit. */
  zeroesDeallocate: boolean;
  wwid: string;
}

export function controllerFactsOf(data: Buffer): ControllerFacts {
  const serial = data.subarray(4, 24);
  const model = data.subarray(24, 64);
  const hex = (text: Buffer): string => text.toString('hex').replace(/(20|00)+$/, '');
  const optionalCommands = data.readUInt16LE(520);
  const takesDataAtOffsetZero = data.readUInt16LE(1800) === 0;
  return {
    described: {
      vendor: 'NVME',
      product: printable(model),
      revision: printable(data.subarray(64, 72)),
      serial: printable(serial),
    },
    makeshiftWwid: `nvme.${data.readUInt16LE(0).toString(16).padStart(4, '0')}-${hex(serial)}-${hex(model)}`,
    transferShift: data[77]!,
    inCapsuleBytes: takesDataAtOffsetZero ? Math.max(0, 16 * data.readUInt32LE(1792) - COMMAND_BYTES) : 0,
    maxCommands: data.readUInt16LE(514) || Infinity,
    events: data.readUInt32LE(92),
    hasVolatileCache: (data[525]! & 0x01) !== 0,
    deallocates: (optionalCommands & 0x04) !== 0,
    writesZeroes: (optionalCommands & 0x08) !== 0,
    anaGroups: data[76]! & 0x08 ? Math.max(1, data.readUInt32LE(348)) : 0,
    maxNamespaces: data.readUInt32LE(540) || data.readUInt32LE(516),
    transitionMs: 1000 * data[342]!,
    keepAliveUnitMs: 100 * data.readUInt16LE(320),
    isKeptAliveByTraffic: (data[96]! & 0x40) !== 0,
    quiesceMs: data.readUInt16LE(386),
  };
}

function descriptorsOf(list: Buffer): Map<number, Buffer> {
  const descriptors = new Map<number, Buffer>();
  for (let at = 0; at + 4 <= list.length && list[at + 1]! > 0; at += 4 + list[at + 1]!)
    descriptors.set(list[at]!, list.subarray(at + 4, at + 4 + list[at + 1]!));
  return descriptors;
}

/** As the kernel's `wwid` attribute spells it, which udev hands to multipathd. */
function wwidOf(data: Buffer, descriptors: Map<number, Buffer>): string | undefined {
  const isSet = (id: Buffer | undefined): boolean => id?.some((byte) => byte !== 0) ?? false;
  const uuid = descriptors.get(Descriptor.UUID);
  if (isSet(uuid)) return `uuid.${uuid!.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')}`;
  const nguid = descriptors.get(Descriptor.NGUID);
  const eui64 = descriptors.get(Descriptor.EUI64);
  const id = [nguid, data.subarray(104, 120), eui64, data.subarray(120, 128)].find(isSet);
  return id && `eui.${id.toString('hex')}`;
}

export function noSuchNamespace(): StackError {
  return new StackError('ENODEV', 'that namespace is missing; "dmstack discover" lists the disks');
}

export function namespaceFactsOf(
  nsid: number,
  data: Buffer,
  list: Buffer,
  controller: ControllerFacts,
): NamespaceFacts {
  const blocks = Number(data.readBigUInt64LE(0));
  if (blocks === 0) throw noSuchNamespace();
  const unsupported = (cause: string): StackError => new StackError('ENOTSUP', cause);
  const descriptors = descriptorsOf(list);
  if (descriptors.get(Descriptor.COMMAND_SET)?.[0])
    throw unsupported('zoned and key-value namespaces are not implemented');
  const formatAt = 128 + 4 * ((data[26]! & 0x0f) | ((data[26]! & 0x60) >> 1));
  const blockSize = 2 ** data[formatAt + 2]!;
  if (data.readUInt16LE(formatAt) !== 0) throw unsupported('its blocks carry metadata; give it a format without any');
  if (blockSize < 512 || blockSize > 4096)
    throw unsupported(`its blocks have ${blockSize} bytes; 512 to 4096 are supported`);
  if (!Number.isSafeInteger(blocks * blockSize)) throw unsupported('it is larger than 8 PiB, which is the limit');
  const preferred = 1 + Math.max(data.readUInt16LE(68), data.readUInt16LE(70));
  return {
    size: blocks * blockSize,
    blockSize,
    readOnly: (data[99]! & 0x01) !== 0,
    anaGroup: data.readUInt32LE(92),
    mayDiscard: (data[33]! & 0x07) !== READS_ONES,
    pageBytes: data[24]! & HAS_PREFERENCES ? preferred * blockSize : 0,
    zeroesDeallocate: (data[33]! & ZEROES_DEALLOCATE) !== 0,
    wwid: wwidOf(data, descriptors) ?? `${controller.makeshiftWwid}-${nsid.toString(16).padStart(8, '0')}`,
  };
}
