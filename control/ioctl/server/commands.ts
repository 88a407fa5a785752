import { type MappedDevice, type Mapper, MAX_TABLE_LINES, type Table } from '../../../core/mapper/index.js';
import { allEnded } from '../../../core/runtime/dropped.js';
import { settlesUnlessBlocked } from '../../../core/runtime/environment.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../../core/target-api/names.js';
import type { TargetType } from '../../../core/target-api/target.js';
import {
  type CommandName,
  Flag,
  formatNumber,
  type Header,
  NAME_BYTES,
  parseNumber,
  readString,
  requireFits,
  UUID_BYTES,
} from '../codec/header.js';
import type { Inventory } from '../codec/block-layer.js';
import type { KeyLifter } from '../codec/keys.js';
import { refuseHostNumbers, withNumbers } from './host-numbers.js';
import { targetsFor } from './lvm-reshapes.js';
import * as payloads from '../codec/payloads.js';

/** Who is asking. */
export interface Caller {
  /** Resolves if the caller goes away. */
  readonly gone: Promise<void>;
  /** Undefined where no later frame can be sent. */
  readonly armPoll?: () => void;
  readonly blockLayer?: ((request: string) => Promise<Inventory>) | undefined;
}

export interface Call {
  mapper: Mapper;
  caller: Caller;
  /** Changed in place to become the answer. */
  header: Header;
  /** From `data_start` on. */
  data: () => Buffer;
  keys: KeyLifter;
  folder: string;
  /** Set for a program under `dmstack exec`: the numbers of the host's block devices that it has looked at. */
  hostNumbers: string[] | undefined;
  /** Set if that program sees our devices in place of the host's: the names in its table that are ours, and their numbers. */
  aliases: string | undefined;
  /** That of LVM, when it asks for versions under `dmstack exec`. Otherwise it is empty. */
  commandLine: string[];
  /** Set by a handler that succeeds: what the program's user is told if it goes on to fail. */
  remark?: string | undefined;
  /** Bytes that the answer's data may have. */
  room: number;
}

type Handler = (call: Call) => Buffer | void | Promise<Buffer | void>;

/** A status waits for devices below that are slow, but is given even while they hang. */
const STATUS_WAIT = { stepMs: 1000, longestMs: 10_000 };
const MAX_MESSAGE_BYTES = 1024 * 1024;

function has({ header }: Call, flag: number): boolean {
  return (header.flags & flag) !== 0;
}

function find({ mapper, header }: Call): MappedDevice {
  const { name, uuid, device: number } = header;
  const byNumber = number.major !== 0 || number.minor !== 0;
  if (byNumber && (name || uuid)) throw new StackError('ENXIO', 'give a name, a UUID or a number, not two of them');
  const device = uuid
    ? mapper.withUuid(uuid)
    : name
      ? mapper.named(name)
      : number.major === MAPPED_MAJOR
        ? mapper.withMinor(number.minor)
        : undefined;
  if (device) return device;
  const what = uuid ? `the UUID ${uuid}` : name ? `the name ${name}` : `the number ${formatNumber(number)}`;
  throw new StackError('ENXIO', `no device has ${what}; "dmsetup ls" lists them`);
}

function chosenTable(call: Call, device: MappedDevice): Table | undefined {
  return has(call, Flag.QUERY_INACTIVE_TABLE) ? device.inactive : device.live;
}

function describe(call: Call, device: MappedDevice): void {
  const table = chosenTable(call, device);
  const states = [
    [Flag.SUSPEND, device.suspended],
    [Flag.READONLY, table?.readOnly],
    [Flag.ACTIVE_PRESENT, device.live],
    [Flag.INACTIVE_PRESENT, device.inactive],
    [Flag.DEFERRED_REMOVE, device.removeWhenClosed],
    [Flag.INTERNAL_SUSPEND, false],
  ] as const;
  const flags = states.reduce((all, [flag, on]) => (on ? all | flag : all & ~flag), call.header.flags);
  const { name, uuid, openCount, eventNumber, minor } = device;
  Object.assign(call.header, {
    name,
    uuid,
    openCount,
    eventNumber,
    flags,
    device: { major: MAPPED_MAJOR, minor },
    targetCount: table?.segments.length ?? 0,
  });
}

async function tableStatus(call: Call, device: MappedDevice): Promise<Buffer | void> {
  if (has(call, Flag.IMA_MEASUREMENT)) throw new StackError('ENOTSUP', 'IMA measurements are not supported');
  const targets = has(call, Flag.STATUS_TABLE) ? [] : (chosenTable(call, device)?.targets ?? []);
  const updates = targets.flatMap((target) => target.beforeStatus?.(has(call, Flag.NOFLUSH)) ?? []);
  const { clock } = call.mapper.environment;
  if (updates.length > 0) await settlesUnlessBlocked(clock, STATUS_WAIT, allEnded(updates), () => !!device.obstacle);
  describe(call, device);
  const lines = chosenTable(call, device)?.lines(has(call, Flag.STATUS_TABLE) ? 'table' : 'status');
  return lines && payloads.encodeTargetSpecs(lines, 'status');
}

/** A command on one device, answered with its new state. */
function onDevice(act: (call: Call, device: MappedDevice) => Buffer | void | Promise<Buffer | void>): Handler {
  return async (call) => {
    const device = find(call);
    const data = await act(call, device);
    describe(call, device);
    return data;
  };
}

/** An empty filter matches all, and one that ends with `*` matches by prefix. */
function passes(filter: string, text: string): boolean {
  return filter === '' || (filter.endsWith('*') ? text.startsWith(filter.slice(0, -1)) : text === filter);
}

function stringArgument(call: Call, what: string): string {
  return readString(call.data(), 0, Infinity, what);
}

function targetTypes(call: Call): TargetType[] {
  const { types, remark } = targetsFor(call.mapper, call.commandLine);
  call.remark = remark;
  return types;
}

export const HANDLERS: Record<CommandName, Handler> = {
  VERSION() {},

  REMOVE_ALL: (call) => call.mapper.removeAll(has(call, Flag.DEFERRED_REMOVE)),

  LIST_DEVICES(call) {
    const devices = call.mapper
      .devices()
      .filter(({ name, uuid }) => passes(call.header.name, name) && passes(call.header.uuid, uuid));
    const listed = devices.map(({ name, uuid, minor, eventNumber }) => ({
      name,
      uuid,
      major: MAPPED_MAJOR,
      minor,
      eventNumber,
    }));
    return payloads.encodeNameList(listed, has(call, Flag.UUID));
  },

  DEV_CREATE(call) {
    const { name, uuid, device } = call.header;
    describe(call, call.mapper.create(name, uuid, has(call, Flag.PERSISTENT_DEV) ? device.minor : undefined));
  },

  async DEV_REMOVE(call) {
    const { mapper, header } = call;
    if (header.name && !mapper.named(header.name) && (await mapper.persistence.forget(header.name))) return;
    const device = find(call);
    const removed = await mapper.remove(device, has(call, Flag.DEFERRED_REMOVE));
    if (removed) call.header.flags &= ~Flag.DEFERRED_REMOVE;
    Object.assign(call.header, { name: device.name, uuid: device.uuid });
  },

  DEV_RENAME: onDevice((call, device) => {
    const [what, limit] = has(call, Flag.UUID) ? ['new UUID', UUID_BYTES] : ['new name', NAME_BYTES];
    const text = stringArgument(call, what);
    requireFits(text, limit, what);
    if (text === '') throw invalid(`the ${what} is empty`);
    return call.mapper[has(call, Flag.UUID) ? 'setUuid' : 'rename'](device, text);
  }),

  DEV_SUSPEND: onDevice(async (call, device) => {
    await call.mapper[has(call, Flag.SUSPEND) ? 'suspend' : 'resume'](device, has(call, Flag.NOFLUSH));
  }),

  DEV_STATUS(call) {
    const providing = call.mapper.provider?.provide(call.header.name);
    return providing ? providing.then(() => describe(call, find(call))) : describe(call, find(call));
  },

  async DEV_WAIT(call) {
    const device = find(call);
    if (device.eventNumber === call.header.eventNumber) await device.nextEvent(call.caller.gone);
    return device.removed ? describe(call, device) : tableStatus(call, device);
  },

  TABLE_LOAD: onDevice(async (call, device) => {
    const { targetCount } = call.header;
    if (targetCount > MAX_TABLE_LINES)
      throw invalid(`the table has ${targetCount} lines; the limit is ${MAX_TABLE_LINES}`);
    const { hostNumbers, aliases } = call;
    const given = payloads.decodeTargetSpecs(call.data(), targetCount, 'load', call.keys);
    if (hostNumbers) await refuseHostNumbers(call.mapper, device, given, hostNumbers, aliases === undefined);
    const lines = aliases ? withNumbers(given, aliases) : given;
    return call.mapper.load(device, { lines, readOnly: has(call, Flag.READONLY), folder: call.folder });
  }),

  TABLE_CLEAR: onDevice((call, device) => call.mapper.clear(device)),

  TABLE_DEPS: onDevice((call, device) => {
    const table = chosenTable(call, device);
    if (!table) return undefined;
    // A member that is away is no device. LVM would try to create it, and give up its repair.
    const away = table.standIns.map(({ number }) => number);
    const present = [...table.dependencies.keys()].filter((number) => !away.includes(number));
    // Linux lists the last one opened first.
    return payloads.encodeDependencies(present.reverse().map(parseNumber));
  }),

  TABLE_STATUS: (call) => tableStatus(call, find(call)),

  LIST_VERSIONS: (call) => payloads.encodeVersions(targetTypes(call)),

  GET_TARGET_VERSION(call) {
    const { header } = call;
    const type = targetTypes(call).find(({ name }) => name === header.name);
    if (!type) throw invalid(`there is no target "${header.name}"; "dmsetup targets" lists them`);
    return payloads.encodeVersions([type]);
  },

  TARGET_MSG: onDevice(async (call, device) => {
    const { sector, text } = payloads.decodeMessage(call.data(), call.keys);
    if (text.length > MAX_MESSAGE_BYTES) throw invalid('the message is longer than 1 MiB, which is the limit');
    const answer = await call.mapper.message(device, sector, text, call.room - 1);
    if (answer === undefined) return undefined;
    call.header.flags |= Flag.DATA_OUT;
    return payloads.encodeString(answer);
  }),

  DEV_SET_GEOMETRY(call) {
    const device = find(call);
    const text = stringArgument(call, 'geometry');
    const [cylinders = NaN, heads = 0, sectors = 0, start = 0] = /^\s*\d+(\s+\d+){3}$/.test(text)
      ? text.trim().split(/\s+/).map(Number)
      : [];
    if (!(cylinders <= 65_535 && heads <= 255 && sectors <= 255 && start <= cylinders * heads * sectors)) {
      throw invalid(
        'a geometry is "CYLINDERS HEADS SECTORS START": at most 65535, 255 and 255, with a start inside them',
      );
    }
    device.geometry = text;
  },

  DEV_ARM_POLL({ caller }) {
    if (!caller.armPoll) throw new StackError('ENOTSUP', 'this caller cannot be woken; bind the socket to a name');
    caller.armPoll();
  },

  KERNEL_NAME({ mapper, header }) {
    const entry = mapper.registry.withNumber(formatNumber(header.device));
    if (!entry) throw new StackError('ENXIO', `no device has the number ${formatNumber(header.device)}`);
    header.name = entry.kernelName;
  },

  async BLOCK_LAYER(call) {
    if (!call.caller.blockLayer) throw new StackError('ENOTSUP', 'this request needs the stream socket');
    return payloads.encodeString(JSON.stringify(await call.caller.blockLayer(stringArgument(call, 'request'))));
  },
};
