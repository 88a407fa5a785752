// The commands that change devices.
import { setTimeout as sleep } from 'node:timers/promises';
import { decodeLines } from '../../../../conf/text/encoding.js';
import type { TableLine } from '../../../../core/mapper/index.js';
import { secondFailure } from '../../../../core/runtime/dropped.js';
import { at, codeOf } from '../../../../core/runtime/errors.js';
import type { DeviceRef } from '../../../ioctl/client/client.js';
import { formatNumber, MAX_DATA_SIZE } from '../../../ioctl/codec/header.js';
import { parseTable, TableSyntaxError } from '../../../ioctl/codec/table-text.js';
import { readExisting, readLimited } from '../../../system/site/files.js';
import { complain, print } from '../../terminal/io.js';
import { parseConcise } from './concise.js';
import { type Invocation, UsageError } from './invocation.js';

const REMOVE_ATTEMPTS = 25;
const REMOVE_RETRY_MS = 200;

async function readInput(file: string | undefined): Promise<string> {
  const bytes =
    file === undefined
      ? await readLimited(process.stdin, MAX_DATA_SIZE).catch((error: unknown) => Promise.reject(at('stdin', error)))
      : await readExisting(file, MAX_DATA_SIZE);
  return decodeLines(file ?? 'stdin', bytes).join('\n');
}

function linesOf(text: string, source: string): TableLine[] {
  try {
    return parseTable(text);
  } catch (error) {
    throw error instanceof TableSyntaxError
      ? new UsageError(`Invalid format on line ${error.line} of table ${source}.\n${error.message}`)
      : error;
  }
}

/** From --table, a file or stdin. */
async function takeTable(call: Invocation): Promise<TableLine[]> {
  const file = call.words.shift();
  call.finish();
  if (call.options.table === undefined) return linesOf(await readInput(file), file ?? 'on stdin');
  if (file !== undefined) throw new UsageError('Table file specified in addition to --table.');
  return linesOf(call.options.table, 'on the command line');
}

async function createOne(
  call: Invocation,
  given: string,
  lines: TableLine[],
  options: { uuid?: string; minor?: number; readOnly?: boolean },
): Promise<void> {
  const { dm } = call;
  const name = call.encode(given);
  const uuid = call.encode(options.uuid ?? '', 'UUID');
  const created = await call.on(name, dm.create(name, undefined, { ...options, uuid }), uuid);
  if (lines.length === 0) return;
  try {
    await call.on(name, dm.replace(name, lines, options), `(${formatNumber(created)})`);
  } catch (error) {
    await dm.remove(name).catch(secondFailure);
    throw error;
  }
}

export async function create(call: Invocation): Promise<void> {
  const { concise, notable, uuid, readonly: readOnly } = call.options;
  if (concise) {
    const devices = parseConcise(call.words.shift() ?? (await readInput(undefined)));
    call.finish();
    for (const device of devices)
      await createOne(call, device.name, linesOf(device.table.join('\n'), `of ${device.name}`), device);
    return;
  }
  const name = call.takeWord('a name for the new device');
  call.encode(name);
  await createOne(call, name, notable ? [] : await takeTable(call), { uuid, readOnly, minor: call.number('minor') });
}

export async function load(call: Invocation): Promise<void> {
  const ref = call.takeDevice();
  await call.on(ref, call.dm.load(ref, await takeTable(call), { readOnly: call.options.readonly }));
}

/** Goes on after a failure, as dmsetup does, and reports them all. */
export function forEachDevice(
  act: (call: Invocation, ref: DeviceRef) => Promise<unknown>,
): (call: Invocation) => Promise<void> {
  return async (call) => {
    const refs = call.takeDevices();
    const failures: string[] = refs.length === 0 ? ['No device specified.'] : [];
    for (const ref of refs) {
      await call
        .on(ref, act(call, ref))
        .catch((error: unknown) =>
          error instanceof UsageError ? failures.push(error.message) : Promise.reject(error as Error),
        );
    }
    if (failures.length > 0) throw new UsageError(failures.join('\n'));
  };
}

/** Puts the error target in place of the table, which fails whatever the device holds or queues. */
async function wipe({ dm }: Invocation, ref: DeviceRef, noflush: boolean | undefined): Promise<void> {
  const last = (await dm.table(ref)).at(-1);
  if (last) await dm.replace(ref, `0 ${last.start + last.length} error`, { noflush });
}

export const wipeTable = forEachDevice((call, ref) => wipe(call, ref, call.options.noflush));

export const remove = forEachDevice(async (call, ref) => {
  const { force, retry, deferred, noflush } = call.options;
  for (let attempt = 1, wiped = !force; ; attempt++) {
    try {
      return await call.dm.remove(ref, { deferred: deferred && wiped });
    } catch (error) {
      if (codeOf(error) !== 'EBUSY' || (wiped && (!retry || attempt >= REMOVE_ATTEMPTS))) throw error;
      await (wiped ? sleep(REMOVE_RETRY_MS) : wipe(call, ref, noflush));
      wiped = true;
    }
  }
});

export async function removeAll(call: Invocation): Promise<void> {
  const { dm, options } = call;
  call.finish();
  await dm.removeAll(options);
  if (!options.force) return;
  for (const { name } of await dm.list()) await call.on(name, wipe(call, name, options.noflush));
  await dm.removeAll(options);
  const left = (await dm.list()).length;
  if (left > 0) complain(`Unable to remove ${left} device(s).\n`);
}

export async function rename(call: Invocation): Promise<void> {
  const ref = call.takeDevice();
  const text = call.takeWord('the new name or UUID');
  call.finish();
  await call.on(
    ref,
    call.options.setuuid ? call.dm.setUuid(ref, call.encode(text, 'UUID')) : call.dm.rename(ref, call.encode(text)),
  );
}

/** Other users can read a command line, so a message, or just its key, may come from stdin. */
async function takeMessage({ words }: Invocation): Promise<string> {
  const given = words.join(' ');
  const start = ['', '-'].includes(given) ? '' : /^key set(?= -$|$)/i.exec(given)?.[0];
  if (start === undefined || (process.stdin.isTTY && !given.endsWith('-'))) return given;
  return `${start} ${await readInput(undefined)}`.trim();
}

export async function message(call: Invocation): Promise<void> {
  const ref = call.takeDevice();
  const sector = call.takeWord('a sector and a message');
  if (!/^\d{1,16}$/.test(sector)) throw new UsageError('Invalid sector.');
  const answer = await call.on(ref, call.dm.message(ref, await takeMessage(call), Number(sector)));
  if (answer) print(answer.endsWith('\n') ? answer : `${answer}\n`);
}

export async function wait(call: Invocation): Promise<void> {
  const ref = call.takeDevice();
  const eventNumber = call.words.shift() ?? '0';
  call.finish();
  if (!/^\d{1,10}$/.test(eventNumber)) throw new UsageError('Invalid event number.');
  await call.on(ref, call.dm.wait(ref, Number(eventNumber)));
}

export async function setGeometry(call: Invocation): Promise<void> {
  const ref = call.takeDevice();
  await call.on(ref, call.dm.setGeometry(ref, call.words.join(' ')));
}
