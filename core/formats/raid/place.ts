// Whether a member holds the same bytes in two layouts. If it does, an array can change its level without moving data.
import { PARITY_TYPES, ParityLayout } from './parity-layout.js';
import type { Shape } from './superblock.js';

const FIELDS = ['level', 'layout', 'chunk', 'members', 'position'] as const;
const NEAR = 1 << 8;

/** One member of a layout. */
export interface Place extends Pick<Shape, 'level' | 'layout' | 'chunk' | 'members'> {
  position: number;
}

/** Any member of a raid1, and any leg of a mirror. */
export const WHOLE_COPY: Place = { level: 1, layout: 0, chunk: 0, members: 0, position: 0 };

export function encodePlace(place: Place): string {
  return FIELDS.map((field) => (place.level === 1 ? WHOLE_COPY : place)[field]).join(' ');
}

export function decodePlace(text: string): Place {
  const [level = 0, layout = 0, chunk = 0, members = 0, position = 0] = text.split(' ').map(Number);
  return { level, layout, chunk, members, position };
}

export function holdsSame(one: Place, other: Place): boolean {
  if (encodePlace(one) === encodePlace(other)) return true;
  const first = contentOf(one);
  const second = contentOf(other);
  if (!first || !second) return false;
  // Each layout has come round twice by then.
  const rows = [...Array(2 * Math.max(one.members, other.members)).keys()];
  return [one.chunk, other.chunk].every((chunk) => rows.every((row) => first(row * chunk) === second(row * chunk)));
}

/** For an offset in the member, the bytes of the array that are added up there, each with its weight. */
function contentOf({ level, layout, chunk, members, position }: Place): ((offset: number) => string) | undefined {
  if (level === 1) return (offset) => `1*${offset}`;
  if (chunk === 0 || position >= members) return undefined;
  const rowOf = (offset: number): number => Math.floor(offset / chunk);
  if (level === 0 || (level === 10 && (layout & ~0xff) === NEAR)) {
    const copies = level === 0 ? 1 : layout & 0xff;
    return (offset) => `1*${Math.floor((rowOf(offset) * members + position) / copies) * chunk + (offset % chunk)}`;
  }
  const type = Object.values(PARITY_TYPES).find((some) => some.level === level && some.layout === layout);
  if (!type) return undefined;
  const rows = new ParityLayout(type, members, chunk);
  return (offset) => {
    const row = rows.rowAt(offset);
    const cell = row.members.indexOf(position);
    const byteOf = (dataCell: number): number => (rowOf(offset) * rows.dataCells + dataCell) * chunk + (offset % chunk);
    if (cell < rows.dataCells) return `1*${byteOf(cell)}`;
    return [...row.weights[cell - rows.dataCells]!].map((weight, i) => `${weight}*${byteOf(i)}`).join('+');
  };
}
