import * as ioctl from '../codec/header.js';
import * as payloads from '../codec/payloads.js';
import type { TableLine } from '../../../core/mapper/index.js';
import { secondFailure } from '../../../core/runtime/dropped.js';
import { codeOfErrno, invalid, StackError } from '../../../core/runtime/errors.js';
import type { BlockRequest, Inventory } from '../codec/block-layer.js';
import { bodyLength, decodeFrame, encodeFrame, type Frame, FRAME_HEADER_BYTES } from '../codec/frame.js';
import { type CommandName, type DeviceNumber, Flag, type Header, HEADER_BYTES } from '../codec/header.js';
import { KeyLifter } from '../codec/keys.js';
import { parseTable } from '../codec/table-text.js';
import { withNodeNumbers } from './node-numbers.js';
import { SocketChannel, type SocketPath } from './socket-channel.js';

/** Only the part that is used ever travels, so a generous first guess costs nothing. */
const FIRST_BUFFER_BYTES = 256 * 1024;

/** A name, a UUID or a number. */
export type DeviceRef = string | { uuid: string } | DeviceNumber;
/** Lines of `START SECTORS TYPE PARAMETERS`, as text or parsed. */
export type TableInput = string | readonly TableLine[];

export interface DeviceInfo extends DeviceNumber {
  name: string;
  uuid: string;
  suspended: boolean;
  readOnly: boolean;
  hasLiveTable: boolean;
  hasInactiveTable: boolean;
  deferredRemove: boolean;
  openCount: number;
  targetCount: number;
  eventNumber: number;
}

/** The daemon refused a request. `code` is Linux's errno, and the message says why. */
export class IoctlError extends StackError {
  constructor(
    readonly command: CommandName,
    errno: number,
    reason: string,
  ) {
    super(codeOfErrno(errno), reason);
  }
}

export interface ControlTransport {
  exchange(request: Frame): Promise<Frame>;
  close?(): void;
}

export function socketTransport(controlSocket: SocketPath): ControlTransport {
  const channel = new SocketChannel(controlSocket, FRAME_HEADER_BYTES, bodyLength);
  return {
    async exchange(request) {
      const answer = await channel.exchange(encodeFrame(request));
      return decodeFrame(answer.subarray(0, FRAME_HEADER_BYTES), answer.subarray(FRAME_HEADER_BYTES));
    },
    close: () => channel.close(),
  };
}

function headerFields(ref: DeviceRef): Partial<Header> {
  return typeof ref === 'string' ? { name: ref } : 'major' in ref ? { device: ref } : { uuid: ref.uuid };
}

function flagIf(condition: boolean | undefined, flag: number): number {
  return condition ? flag : 0;
}

function infoOf({ name, uuid, device, flags, openCount, targetCount, eventNumber }: Header): DeviceInfo {
  const has = (flag: number): boolean => (flags & flag) !== 0;
  return {
    name,
    uuid,
    ...device,
    openCount,
    targetCount,
    eventNumber,
    suspended: has(Flag.SUSPEND),
    readOnly: has(Flag.READONLY),
    hasLiveTable: has(Flag.ACTIVE_PRESENT),
    hasInactiveTable: has(Flag.INACTIVE_PRESENT),
    deferredRemove: has(Flag.DEFERRED_REMOVE),
  };
}

/** The commands of device-mapper, typed. Each method is one ioctl, except `create` and `replace`. */
export class DeviceMapper {
  /** Relative file names in tables start at `folder`. */
  constructor(
    private readonly transport: ControlTransport,
    private readonly folder: () => string = () => process.cwd(),
  ) {}

  async version(): Promise<readonly number[]> {
    return (await this.call('VERSION', {})).header.version;
  }

  async targets(): Promise<payloads.TargetVersion[]> {
    return payloads.decodeVersions((await this.call('LIST_VERSIONS', {})).data);
  }

  async targetVersion(name: string): Promise<payloads.TargetVersion> {
    return payloads.decodeVersions((await this.call('GET_TARGET_VERSION', { name })).data)[0]!;
  }

  async list(): Promise<payloads.ListedDevice[]> {
    return payloads.decodeNameList((await this.call('LIST_DEVICES', { flags: Flag.UUID })).data);
  }

  /** With a table, the device is live afterwards, or else does not exist. */
  async create(
    name: string,
    table?: TableInput,
    options: { uuid?: string; minor?: number; readOnly?: boolean } = {},
  ): Promise<DeviceInfo> {
    const { uuid = '', minor } = options;
    const lines = typeof table === 'string' ? parseTable(table) : table;
    if (minor !== undefined && !(minor >= 0 && minor < 2 ** 20))
      throw invalid(`a minor number runs from 0 to ${2 ** 20 - 1}`);
    const flags = flagIf(minor !== undefined, Flag.PERSISTENT_DEV);
    const created = infoOf(
      (await this.call('DEV_CREATE', { name, uuid, flags, device: { major: 0, minor: minor ?? 0 } })).header,
    );
    if (!lines) return created;
    try {
      await this.load(name, lines, options);
      return await this.resume(name);
    } catch (error) {
      await this.remove(name).catch(secondFailure);
      throw error;
    }
  }

  /** Loads the inactive table, which `resume` makes live. */
  async load(ref: DeviceRef, table: TableInput, { readOnly = false } = {}): Promise<DeviceInfo> {
    const lines = withNodeNumbers(typeof table === 'string' ? parseTable(table) : table);
    const fields = { ...headerFields(ref), targetCount: lines.length, flags: flagIf(readOnly, Flag.READONLY) };
    return infoOf((await this.call('TABLE_LOAD', fields, payloads.encodeTargetSpecs(lines, 'load'))).header);
  }

  /** Loads a table and makes it live. */
  async replace(
    ref: DeviceRef,
    table: TableInput,
    options: { readOnly?: boolean; noflush?: boolean } = {},
  ): Promise<DeviceInfo> {
    await this.load(ref, table, options);
    return this.resume(ref, options);
  }

  /**
   * Makes live what `edit` makes of the live table, unless that is nothing. It sees stand-ins for the keys, which
   * never become strings. It is no part of the library's stable interface.
   */
  async rewrite(ref: DeviceRef, edit: (lines: TableLine[]) => TableLine[] | undefined): Promise<boolean> {
    const { readOnly } = await this.info(ref);
    const keys = new KeyLifter();
    let specs: Buffer | undefined;
    try {
      const lines = edit(await this.lines(ref, Flag.STATUS_TABLE, keys));
      if (!lines) return false;
      specs = payloads.encodeTargetSpecs(lines, 'load', true);
      const flags = Flag.SECURE_DATA | flagIf(readOnly, Flag.READONLY);
      await this.call('TABLE_LOAD', { ...headerFields(ref), targetCount: lines.length, flags }, specs);
    } finally {
      specs?.fill(0);
      keys.forget();
    }
    await this.resume(ref);
    return true;
  }

  clear(ref: DeviceRef): Promise<DeviceInfo> {
    return this.act('TABLE_CLEAR', ref, 0);
  }

  suspend(ref: DeviceRef, { noflush = false } = {}): Promise<DeviceInfo> {
    return this.act('DEV_SUSPEND', ref, Flag.SUSPEND | flagIf(noflush, Flag.NOFLUSH));
  }

  resume(ref: DeviceRef, { noflush = false } = {}): Promise<DeviceInfo> {
    return this.act('DEV_SUSPEND', ref, flagIf(noflush, Flag.NOFLUSH));
  }

  async remove(ref: DeviceRef, { deferred = false } = {}): Promise<void> {
    await this.act('DEV_REMOVE', ref, flagIf(deferred, Flag.DEFERRED_REMOVE));
  }

  /** Devices in use stay. */
  async removeAll({ deferred = false } = {}): Promise<void> {
    await this.call('REMOVE_ALL', { flags: flagIf(deferred, Flag.DEFERRED_REMOVE) });
  }

  rename(ref: DeviceRef, name: string): Promise<DeviceInfo> {
    return this.act('DEV_RENAME', ref, 0, payloads.encodeString(name));
  }

  setUuid(ref: DeviceRef, uuid: string): Promise<DeviceInfo> {
    return this.act('DEV_RENAME', ref, Flag.UUID, payloads.encodeString(uuid));
  }

  async setGeometry(ref: DeviceRef, geometry: string): Promise<void> {
    await this.act('DEV_SET_GEOMETRY', ref, 0, payloads.encodeString(geometry));
  }

  info(ref: DeviceRef, { inactive = false } = {}): Promise<DeviceInfo> {
    return this.act('DEV_STATUS', ref, flagIf(inactive, Flag.QUERY_INACTIVE_TABLE));
  }

  table(ref: DeviceRef, { inactive = false } = {}): Promise<TableLine[]> {
    return this.lines(ref, Flag.STATUS_TABLE | flagIf(inactive, Flag.QUERY_INACTIVE_TABLE));
  }

  status(ref: DeviceRef, { inactive = false } = {}): Promise<TableLine[]> {
    return this.lines(ref, flagIf(inactive, Flag.QUERY_INACTIVE_TABLE));
  }

  async deps(ref: DeviceRef, { inactive = false } = {}): Promise<DeviceNumber[]> {
    const flags = flagIf(inactive, Flag.QUERY_INACTIVE_TABLE);
    return payloads.decodeDependencies((await this.call('TABLE_DEPS', { ...headerFields(ref), flags })).data);
  }

  /** Resolves with the target's answer, if it has one. */
  async message(ref: DeviceRef, text: string, sector = 0): Promise<string | undefined> {
    const { header, data } = await this.call('TARGET_MSG', headerFields(ref), payloads.encodeMessage(sector, text));
    return header.flags & Flag.DATA_OUT ? ioctl.readString(data, 0, data.length, 'answer') : undefined;
  }

  /** Resolves once the device's event number differs from `eventNumber`. */
  async wait(ref: DeviceRef, eventNumber: number): Promise<DeviceInfo> {
    return infoOf((await this.call('DEV_WAIT', { ...headerFields(ref), eventNumber })).header);
  }

  /** `sda`, `loop0` or `dm-3`. */
  async kernelName(device: DeviceNumber): Promise<string> {
    return (await this.call('KERNEL_NAME', { device })).header.name;
  }

  close(): void {
    this.transport.close?.();
  }

  private async act(command: CommandName, ref: DeviceRef, flags: number, data?: Buffer): Promise<DeviceInfo> {
    return infoOf((await this.call(command, { ...headerFields(ref), flags }, data)).header);
  }

  /** For the device nodes of "dmstack exec". It is no part of the library's stable interface. */
  async blockLayer(request: BlockRequest): Promise<Inventory> {
    const { data } = await this.call('BLOCK_LAYER', {}, payloads.encodeString(JSON.stringify(request)));
    return JSON.parse(ioctl.readString(data, 0, Infinity, 'answer')) as Inventory;
  }

  private async lines(ref: DeviceRef, flags: number, keys?: KeyLifter): Promise<TableLine[]> {
    const { header, data } = await this.call('TABLE_STATUS', { ...headerFields(ref), flags });
    return payloads.decodeTargetSpecs(data, header.targetCount, 'status', keys);
  }

  private async call(
    command: CommandName,
    fields: Partial<Header>,
    data: Buffer = Buffer.alloc(0),
  ): Promise<{ header: Header; data: Buffer }> {
    if (HEADER_BYTES + data.length > ioctl.MAX_DATA_SIZE)
      throw invalid('the request is larger than 64 MiB, which is the limit');
    const blank = {
      version: [4, 0, 0],
      dataStart: HEADER_BYTES,
      targetCount: 0,
      openCount: 0,
      flags: 0,
      eventNumber: 0,
    };
    const text = command === 'TABLE_LOAD' || command === 'TARGET_MSG' ? this.folder() : '';
    for (let dataSize = HEADER_BYTES + data.length + FIRST_BUFFER_BYTES; dataSize < 2 ** 32; dataSize *= 8) {
      const request = ioctl.encodeHeader({
        ...blank,
        device: { major: 0, minor: 0 },
        name: '',
        uuid: '',
        ...fields,
        dataSize,
      });
      const answer = await this.transport.exchange({
        request: ioctl.requestNumber(command),
        errno: 0,
        payload: Buffer.concat([request, data]),
        text,
      });
      if (answer.errno !== 0) throw new IoctlError(command, answer.errno, answer.text);
      const header = ioctl.decodeHeader(answer.payload);
      if (!(header.flags & Flag.BUFFER_FULL)) return { header, data: answer.payload.subarray(header.dataStart) };
    }
    throw new StackError('EMSGSIZE', 'the answer is too large for this socket');
  }
}
