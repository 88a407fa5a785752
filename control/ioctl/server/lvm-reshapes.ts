// LVM takes the version of `raid` as a promise that arrays can be reshaped, and commits new parts before it loads a table
// that we could refuse. So a command that might reshape is told an older version, and refuses by itself with nothing changed.
import { basename } from 'node:path';
import type { MappedDevice, Mapper } from '../../../core/mapper/index.js';
import type { TargetType } from '../../../core/target-api/target.js';

const LAST_WITHOUT_RESHAPES = [1, 11, 2] as const;
/** LVM goes through its reshape to get from one name of a layout to the other. */
const SYNONYMS: Record<string, string> = { raid5: 'raid5_ls', raid6: 'raid6_zr', raid10_near: 'raid10' };
const REGION_SIZE = /^(--reg|-[a-z]*R)/;
const HOW_TO_SET_REGIONS = 'to change the region size, give it without --type';
const WHY =
  'an array cannot be reshaped, so it keeps its layout, and the number and size of its stripes; to change those, copy it to a new volume';

interface StripedArray {
  type: string;
  members: number;
}

/** The device of `VG/LV`, `/dev/VG/LV` or `/dev/mapper/NAME`. */
function deviceNamed(mapper: Mapper, word: string): MappedDevice | undefined {
  const parts = word.replace(/^\/dev\//, '').split('/');
  return mapper.named(
    parts[0] === 'mapper' ? basename(word) : parts.map((part) => part.replaceAll('-', '--')).join('-'),
  );
}

function arrayNamed(mapper: Mapper, word: string): StripedArray | undefined {
  const line = word.includes('/') ? deviceNamed(mapper, word)?.live?.segments[0] : undefined;
  if (line?.type !== 'raid') return undefined;
  const [type = '', count, ...rest] = line.target.table().split(' ');
  return ['raid0', 'raid1'].includes(type) ? undefined : { type, members: Number(rest[Number(count)]) };
}

/** Two members hold the same bytes in every layout. With more, LVM reshapes even for a region size that comes with a type. */
function movesNoData({ type, members }: StripedArray, args: string[]): boolean {
  const words = args.flatMap((arg) => (arg.startsWith('--') ? arg.split('=') : arg));
  if (words.some((word) => /^--stripes(_|$)/.test(word))) return false;
  const wanted = words[words.indexOf('--type') + 1] ?? '';
  const keepsSizes = !words.some((word) => /^(--stripesi|-[a-z]*I)/.test(word) || REGION_SIZE.test(word));
  return members === 2 || (keepsSizes && (SYNONYMS[wanted] ?? wanted) === type);
}

/** The targets as that LVM command must see them, and what to tell its user if it fails. Other programs give no command line. */
export function targetsFor(
  mapper: Mapper,
  commandLine: string[],
): { types: TargetType[]; remark?: string | undefined } {
  const types = [...mapper.targetTypes.values()];
  const [program, ...args] = commandLine;
  const command = basename(program ?? '') === 'lvm' ? args[0] : basename(program ?? '');
  // Its shell and its scripts may do anything.
  const mayConvert = command === undefined || command === 'lvconvert' || /[./]/.test(command);
  if (!mayConvert) return { types };
  const array = args.map((word) => arrayNamed(mapper, word)).find(Boolean);
  if (array && movesNoData(array, args)) return { types };
  const changesShape = args.some((word) => /^(--stripes|-[a-z]*I|(--type=)?(raid\d|striped|linear))/.test(word));
  const why = args.some((word) => REGION_SIZE.test(word)) ? `${WHY}; ${HOW_TO_SET_REGIONS}` : WHY;
  return {
    types: types.map((type) => (type.name === 'raid' ? { ...type, version: LAST_WITHOUT_RESHAPES } : type)),
    remark: array && changesShape ? why : undefined,
  };
}
