import { SECTOR } from '../../../../core/block/block-device.js';
import { BLOCK_BYTES } from '../../../../core/formats/persistent-data/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { text } from '../../metadata/index.js';
import { type Command, parseOptions, print } from '../../terminal/io.js';
import { USAGE } from './common.js';

/** What `thin_metadata_size` takes a full node to hold. Nodes are half full on average. */
const MAPPINGS_PER_NODE = 252;
const PREFIXES = [
  'kibi kilo',
  'mebi mega',
  'gibi giga',
  'tebi tera',
  'pebi peta',
  'ebi exa',
  'zebi zeta',
  'yobi yotta',
];

interface Unit {
  letter: string;
  name: string;
  bytes: number;
}

/** A small letter is a power of 1024, and a capital one of 1000. */
const UNITS: Unit[] = [
  { letter: 'b', name: 'bytes', bytes: 1 },
  { letter: 's', name: 'sectors', bytes: SECTOR },
  ...PREFIXES.flatMap((pair, i) =>
    pair.split(' ').map((prefix, isDecimal) => ({
      letter: isDecimal ? prefix[0]!.toUpperCase() : prefix[0]!,
      name: `${prefix}bytes`,
      bytes: (isDecimal ? 1000 : 1024) ** (i + 1),
    })),
  ),
];

function unitOf(word: string): Unit {
  const unit = UNITS.find(({ letter, name }) => (word.length === 1 ? letter === word : word && name.startsWith(word)));
  if (!unit) throw invalid(`"${word}" is no unit; use one of ${UNITS.map(({ letter }) => letter).join('')}`);
  return unit;
}

function amountOf(option: string, word: string | undefined, bare: Unit): { value: number; label: string } {
  const [, digits, suffix] = /^(0*[1-9]\d*)(\D*)$/.exec(word ?? '') ?? [];
  if (!digits) throw invalid(`give --${option} a number above 0, with or without a unit`);
  const unit = suffix ? unitOf(suffix) : bare;
  return { value: Number(digits) * unit.bytes, label: digits + unit.name };
}

function figureOf(value: number): string {
  if (Number.isInteger(value)) return BigInt(value).toString();
  return value % 1 < 0.01 ? value.toExponential(2).replace(/(?<=e.)\d$/, '0$&') : value.toFixed(2);
}

export const metadataSize: Command = async (given) => {
  const numeric = /^(?:-n|--numeric-only=?)(.*)$/;
  const style = given.map((arg) => numeric.exec(arg)?.[1]).find((value) => value !== undefined);
  const options = {
    'block-size': { ...text, short: 'b' },
    'pool-size': { ...text, short: 's' },
    'max-thins': { ...text, short: 'm' },
    unit: { ...text, short: 'u', default: 's' },
  } as const;
  const { values } = parseOptions(
    given.filter((arg) => !numeric.test(arg)),
    options,
    USAGE,
  );
  const block = amountOf('block-size', values['block-size'], unitOf('s'));
  const pool = amountOf('pool-size', values['pool-size'], unitOf('s'));
  const thins = amountOf('max-thins', values['max-thins'], { letter: '', name: '', bytes: 1 });
  const unit = unitOf(values.unit);
  if (block.value < SECTOR || pool.value <= block.value)
    throw invalid('a block must be a sector or more, and smaller than the pool');
  if (style && !['short', 'long'].some((name) => name.startsWith(style)))
    throw invalid('--numeric-only takes short or long');
  const nodes = Math.floor(
    (2 * Math.floor(pool.value / SECTOR)) / Math.floor(block.value / SECTOR) / MAPPINGS_PER_NODE,
  );
  const figure = figureOf(((1 + nodes + thins.value) * BLOCK_BYTES) / unit.bytes);
  const question = `--block-size=${block.label} --pool-size=${pool.label} --max-thins=${thins.label}`;
  if (style === undefined)
    print(`thin_metadata_size - ${figure} ${unit.name} estimated metadata area size for "${question}"\n`);
  else print(`${figure}${style ? (style.startsWith('s') ? unit.letter : unit.name) : ''}\n`);
};
