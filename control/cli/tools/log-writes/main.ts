import { type BlockDevice, SECTOR } from '../../../../core/block/block-device.js';
import { Copier } from '../../../../core/block/copier.js';
import { RangeLock } from '../../../../core/block/range-lock.js';
import { LogFlag, readLog, type StoredEntry } from '../../../../core/formats/log-writes/format.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { walkAhead } from '../../../../core/runtime/walk.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import { type Command, drained, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';

const ENTRIES_AT_ONCE = 64;
const USAGE = `Usage: dmstack log-writes list [--json] LOG
       dmstack log-writes replay [--start-entry N] [--entry N | --mark NAME] [--json] LOG DEVICE

  list    Show the entries, which count from 0. --json prints one object on each line.
  replay  Apply the entries to DEVICE, up to and including the one named, or all. A discard is applied as zeros.

LOG and DEVICE are files or URIs. The log may be one that Linux wrote.

Example: dmstack log-writes replay --mark before-upgrade log.img copy.img
`;

function kindOf({ flags, dataAt }: StoredEntry): string {
  const names = Object.entries(LogFlag).flatMap(([name, flag]) => (flags & flag ? [name.toLowerCase()] : []));
  return [...(dataAt === undefined ? [] : ['write']), ...names].join('+');
}

interface Span {
  first: number;
  last: number;
  /** The size that the device must have. */
  bytesNeeded: number;
}

/** Reads the log through, so that nothing is written if it is damaged or lacks the entry. */
async function findSpan(
  log: BlockDevice,
  first: number,
  last: number | undefined,
  mark: string | undefined,
): Promise<Span> {
  const span = { first, last: -1, bytesNeeded: 0 };
  for await (const entry of readLog(log)) {
    span.last = entry.index;
    if (entry.index < first) continue;
    span.bytesNeeded = Math.max(span.bytesNeeded, entry.offset + entry.length);
    if (entry.index === last || (mark !== undefined && entry.mark === mark)) return span;
  }
  if (last === undefined && mark === undefined && first <= span.last + 1) return span;
  const wanted = mark === undefined ? `entry ${last ?? first}` : `mark "${mark}"`;
  throw invalid(
    `the log has no ${wanted}${first > 0 ? ` from entry ${first} on` : ''}; "dmstack log-writes list" shows its ${span.last + 1} entries`,
  );
}

async function* entriesIn(log: BlockDevice, first: number, last: number): AsyncGenerator<StoredEntry> {
  for await (const entry of readLog(log)) {
    if (entry.index >= first) yield entry;
    if (entry.index === last) return;
  }
}

/** Entries that overlap land in their order. */
async function apply(log: BlockDevice, device: BlockDevice, { first, last, bytesNeeded }: Span): Promise<void> {
  if (device.size < bytesNeeded)
    throw invalid(`it has ${device.size} bytes, and the log writes up to byte ${bytesNeeded}`);
  const copier = new Copier();
  const order = new RangeLock();
  const progress = new Progress('replaying');
  try {
    const replay = async ({ index, offset, length, dataAt }: StoredEntry): Promise<number> => {
      await order.hold(offset, offset + length, async () => {
        if (dataAt !== undefined) await copier.copy(log, dataAt, device, offset, length);
        else if (length > 0) await device.writeZeroes(offset, length, true);
      });
      return index;
    };
    for await (const index of walkAhead(entriesIn(log, first, last), ENTRIES_AT_ONCE, replay))
      progress.update(index - first, last - first);
    await device.flush();
  } finally {
    progress.end();
  }
}

const COMMANDS: Record<string, Command> = {
  async list(args) {
    const { values, positionals } = parseOptions(args, { json: { type: 'boolean' } }, USAGE, [1, 1]);
    await withDevice(positionals[0]!, 'peek', async (log) => {
      for await (const entry of readLog(log)) {
        const { index, mark } = entry;
        const kind = kindOf(entry);
        const sector = entry.offset / SECTOR;
        const sectors = entry.length / SECTOR;
        if (values.json) printJson({ entry: index, kind, sector, sectors, mark }, 0);
        else print(`${[index, kind, mark ?? (sectors > 0 ? `${sector}+${sectors}` : '')].join(' ').trimEnd()}\n`);
        if (!(await drained())) break;
      }
    });
  },

  async replay(args) {
    const text = { type: 'string' } as const;
    const options = { 'start-entry': text, entry: text, mark: text, json: { type: 'boolean' } } as const;
    const { values, positionals } = parseOptions(args, options, USAGE, [2, 2]);
    if (values.entry !== undefined && values.mark !== undefined) throw invalid('give --entry or --mark, not both');
    const [first = 0, last] = [values['start-entry'], values.entry].map((word) =>
      word === undefined ? undefined : new Arguments([word]).integer('entry'),
    );
    if (positionals[0] === positionals[1]) throw invalid('the log cannot be replayed onto itself');
    await withDevice(positionals[0]!, 'peek', async (log) => {
      const span = await findSpan(log, first, last, values.mark);
      await withDevice(positionals[1]!, 'write data', (device) => apply(log, device, span));
      const entries = span.last + 1 - first;
      if (values.json) printJson({ entries, lastEntry: span.last });
      else print(`Replayed ${entries} ${entries === 1 ? 'entry' : 'entries'}.\n`);
    });
  },
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, USAGE, args, dir);
