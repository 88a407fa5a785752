import { invalid } from '../../runtime/errors.js';
import { Arguments } from '../../target-api/arguments.js';
import type { Region, RegionSpec } from './region.js';
import type { Statistics } from './statistics.js';

const MAX_HISTOGRAM_BOUNDS = 1024;
const MAX_TEXT_BYTES = 4096;
/** What Linux wants room for before it makes a region, lest a caller who asks again make two. */
const LARGEST_ID = String(2 ** 31 - 1);

interface Message {
  args: Arguments;
  statistics: Statistics;
  /** The size of the device. */
  sectors: number;
  /** A longer answer does not reach the caller, so it must change nothing. */
  room: number;
}

function integerIn(word: string | undefined, what: string, min: number): number {
  return new Arguments(word === undefined ? [] : [word]).integer(what, min);
}

function readHistogram(list: string): number[] {
  const bounds = list.split(',').map((word) => integerIn(word, 'histogram bound', 1));
  if (bounds.length > MAX_HISTOGRAM_BOUNDS) throw invalid(`a histogram can have ${MAX_HISTOGRAM_BOUNDS} bounds`);
  if (bounds.some((bound, i) => bound <= (bounds[i - 1] ?? 0))) throw invalid('the bounds of a histogram must rise');
  return bounds;
}

function readText(args: Arguments, what: string): string {
  const text = args.word(what);
  if (Buffer.byteLength(text) > MAX_TEXT_BYTES) throw invalid(`the ${what} can have ${MAX_TEXT_BYTES} bytes`);
  return text;
}

function readSpec({ args, sectors }: Message): RegionSpec {
  const range = args.word('range, which is - or START+SECTORS');
  const [first, count] = range === '-' ? ['0', String(sectors || 1)] : range.split(/\+(.*)/);
  const start = integerIn(first, 'start of the range', 0);
  const length = integerIn(count, 'length of the range', 1);
  const division = args.word('step, which is SECTORS or /AREAS');
  const step = division.startsWith('/')
    ? Math.ceil(length / integerIn(division.slice(1), 'number of areas', 1))
    : integerIn(division, 'step', 1);
  const spec: RegionSpec = { start, length, step, precise: false, histogram: [], program: '-', auxiliary: '-' };
  for (const option of /^\d+$/.test(args.peek() ?? '') ? args.group('options', 16).rest() : []) {
    if (/^precise_timestamps$/i.test(option)) spec.precise = true;
    else if (/^histogram:/i.test(option) && spec.histogram.length === 0)
      spec.histogram = readHistogram(option.slice('histogram:'.length));
    else throw invalid(`"${option}" is not an option; use precise_timestamps, and histogram:N,N,... once`);
  }
  if (args.remaining > 0) spec.program = readText(args, 'program');
  if (args.remaining > 0) spec.auxiliary = readText(args, 'auxiliary data');
  args.finish();
  return spec;
}

/** Reads a region's number, then with `rest` whatever follows it. */
function readRegion<T>({ args, statistics }: Message, rest?: () => T): [Region, T] {
  const id = args.integer('region');
  const more = rest?.() as T;
  args.finish();
  return [statistics.get(id), more];
}

function print(message: Message, clear: boolean): string {
  const { args, statistics, room } = message;
  const optional = (what: string, fallback: number): number => {
    if (args.peek() !== '-') return args.integer(what);
    args.word(what);
    return fallback;
  };
  const [region, [first, count]] = readRegion(message, (): [number, number] =>
    args.remaining > 0 ? [optional('first line', 0), optional('number of lines', Infinity)] : [0, Infinity],
  );
  const end = Math.min(region.areas, first + count);
  const now = statistics.clock.now();
  let text = '';
  for (let area = first; area < end && text.length <= room; area++) text += region.line(area, now);
  if (clear && text.length <= room) region.clear(first, end, now);
  return text;
}

function listLine(id: number, { start, length, step, program, auxiliary, precise, histogram }: RegionSpec): string {
  const options = `${precise ? ' precise_timestamps' : ''}${histogram.length > 0 ? ` histogram:${histogram.join()}` : ''}`;
  return `${id}: ${start}+${length} ${step} ${program} ${auxiliary}${options}\n`;
}

const HANDLERS: Record<string, (message: Message) => string | void> = {
  '@stats_create'(message) {
    const spec = readSpec(message);
    return message.room < LARGEST_ID.length ? LARGEST_ID : String(message.statistics.add(spec));
  },
  '@stats_delete': (message) => message.statistics.delete(readRegion(message)[0]),
  '@stats_clear'(message) {
    const [region] = readRegion(message);
    region.clear(0, region.areas, message.statistics.clock.now());
    return '';
  },
  '@stats_list'({ args, statistics }) {
    const program = args.remaining > 0 ? args.word('program') : undefined;
    args.finish();
    const wanted = [...statistics.regions].filter(([, { spec }]) => spec.program === (program ?? spec.program));
    return wanted.map(([id, { spec }]) => listLine(id, spec)).join('');
  },
  '@stats_print': (message) => print(message, false),
  '@stats_print_clear': (message) => print(message, true),
  '@stats_set_aux'(message) {
    const [region, text] = readRegion(message, () => readText(message.args, 'auxiliary data'));
    region.spec.auxiliary = text;
  },
};

export const STATISTICS_MESSAGES = Object.keys(HANDLERS);

export function statisticsMessage(name: string, message: Message): string | void {
  return HANDLERS[name]!(message);
}
