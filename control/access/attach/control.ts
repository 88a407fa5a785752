// The commands of /dev/ublk-control.
import { accessSync, constants, openSync } from 'node:fs';
import { SECTOR } from '../../../core/block/block-device.js';
import { at, codeOfErrno, ERRNO, StackError } from '../../../core/runtime/errors.js';
import { ublkCalls } from '../../../core/runtime/native.js';
import { UBLK_CONTROL } from '../../system/site/attachments.js';

export const DEPTH = 32;
export const MAX_REQUEST_BYTES = 512 * 1024;
const Command = {
  ADD: 4,
  DELETE: 5,
  START: 6,
  STOP: 7,
  SET_PARAMETERS: 8,
  BEGIN_RECOVERY: 0x10,
  END_RECOVERY: 0x11,
  DELETE_SOON: 0x14,
};
/** As _IOWR('u', 0, 32 bytes), and _IOR. */
const COMMAND_BASE = 0xc020_7500;
const READING_BASE = 0x8020_7500;
const ANY_DEVICE = 0xffffffff;
/** USER_RECOVERY, USER_RECOVERY_REISSUE and CMD_IOCTL_ENCODE. */
const FEATURES = 0x58;
const Info = { BYTES: 64, QUEUES: 0, DEPTH: 2, MAX_REQUEST: 8, DEVICE: 12, FEATURES: 24 };
const Parameter = {
  BYTES: 64,
  LENGTH: 0,
  KINDS: 4,
  ATTRIBUTES: 8,
  SHIFTS: 12,
  MAX_SECTORS: 16,
  SECTORS: 24,
  DISCARD_UNIT: 44,
  MAX_DISCARD: 48,
  MAX_ZEROES: 52,
  DISCARD_RANGES: 56,
};
const BASIC_AND_DISCARD = 3;
const READ_ONLY = 1;
const VOLATILE_CACHE = 4;
const PHYSICAL_SHIFT = 12;
const MAX_RANGE_SECTORS = 2 ** 21;

export interface Shape {
  size: number;
  sectorSize: number;
  readOnly: boolean;
  discards: boolean;
}

export function hasUblk(): boolean {
  try {
    accessSync(UBLK_CONTROL, constants.W_OK);
    return ublkCalls !== undefined;
  } catch {
    return false; // The driver is not loaded, or is not ours to use.
  }
}

export function checked(what: string, result: number): number {
  if (result >= 0) return result;
  throw new StackError(codeOfErrno(-result), `ublk cannot ${what}: ${ERRNO[codeOfErrno(-result)][1]}`);
}

/** Each command runs on a thread, since starting a device reads its partition table from us. */
export class UblkControl {
  private readonly fd: number;

  constructor() {
    if (!ublkCalls)
      throw new StackError('ENOTSUP', 'ublk needs the native addon; "dmstack doctor" says why that is missing');
    try {
      this.fd = openSync(UBLK_CONTROL, 'r+');
    } catch (error) {
      throw at(UBLK_CONTROL, error);
    }
  }

  /** Resolves with the number of the new device. */
  async add({ size, sectorSize, readOnly, discards }: Shape): Promise<number> {
    const info = Buffer.alloc(Info.BYTES);
    info.writeUInt16LE(1, Info.QUEUES);
    info.writeUInt16LE(DEPTH, Info.DEPTH);
    info.writeUInt32LE(MAX_REQUEST_BYTES, Info.MAX_REQUEST);
    info.writeUInt32LE(ANY_DEVICE, Info.DEVICE);
    info.writeUInt32LE(FEATURES, Info.FEATURES);
    await this.send('add a device', Command.ADD, ANY_DEVICE, 0, info);
    const id = info.readUInt32LE(Info.DEVICE);
    const parameters = Buffer.alloc(Parameter.BYTES);
    parameters.writeUInt32LE(Parameter.BYTES, Parameter.LENGTH);
    parameters.writeUInt32LE(BASIC_AND_DISCARD, Parameter.KINDS);
    parameters.writeUInt32LE(readOnly ? READ_ONLY : VOLATILE_CACHE, Parameter.ATTRIBUTES);
    const logicalShift = Math.min(PHYSICAL_SHIFT, Math.log2(sectorSize));
    parameters.set([logicalShift, PHYSICAL_SHIFT, PHYSICAL_SHIFT, PHYSICAL_SHIFT], Parameter.SHIFTS);
    parameters.writeUInt32LE(MAX_REQUEST_BYTES / SECTOR, Parameter.MAX_SECTORS);
    parameters.writeBigUInt64LE(BigInt(size / SECTOR), Parameter.SECTORS);
    parameters.writeUInt32LE(2 ** PHYSICAL_SHIFT, Parameter.DISCARD_UNIT);
    parameters.writeUInt32LE(discards && !readOnly ? MAX_RANGE_SECTORS : 0, Parameter.MAX_DISCARD);
    parameters.writeUInt32LE(readOnly ? 0 : MAX_RANGE_SECTORS, Parameter.MAX_ZEROES);
    parameters.writeUInt16LE(1, Parameter.DISCARD_RANGES);
    await this.send('set the size', Command.SET_PARAMETERS, id, 0, parameters).catch((error: Error) =>
      this.delete(id).then(() => Promise.reject(error)),
    );
    return id;
  }

  start(id: number): Promise<void> {
    return this.send('start the device', Command.START, id, process.pid);
  }

  /** EBUSY until the kernel has noticed that the server before is gone. */
  beginRecovery(id: number): Promise<void> {
    return this.send('take the device over', Command.BEGIN_RECOVERY, id);
  }

  endRecovery(id: number): Promise<void> {
    return this.send('take the device over', Command.END_RECOVERY, id, process.pid);
  }

  stop(id: number): Promise<void> {
    return this.send('stop the device', Command.STOP, id);
  }

  /** It waits until no process has the device open. */
  delete(id: number): Promise<void> {
    return this.send('delete the device', Command.DELETE, id);
  }

  /** It goes once no process has it open. */
  deleteSoon(id: number): Promise<void> {
    return this.send('delete the device', Command.DELETE_SOON, id);
  }

  private async send(what: string, command: number, id: number, value = 0, buffer = Buffer.alloc(0)): Promise<void> {
    checked(
      what,
      await ublkCalls!.onThread.ublkControl(
        this.fd,
        (command === Command.DELETE_SOON ? READING_BASE : COMMAND_BASE) + command,
        id,
        value,
        buffer,
      ),
    );
  }
}
