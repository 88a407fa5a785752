import { Damage, invalid } from '../../runtime/errors.js';
import { type Superblock, SuperblockFormat } from '../persistent-data/index.js';

export const Flag = { CLEAN_SHUTDOWN: 1, NEEDS_CHECK: 2 } as const;
/** Ours. They lie in the padding of the space map's root, which each commit of Linux's fills with zeros. */
export const Note = { OURS: 1, ORIGIN_HAS_ALL: 2 } as const;
export const MAPPING_BYTES = 8;
export const POLICY_AT = 44;
export const POLICY_BYTES = 16;
const MIN_BLOCK_SECTORS = 64;
const MAX_BLOCK_SECTORS = 2 ** 21;
const USUAL_HINT_BYTES = 4;
const MAX_HINT_BYTES = 128;

const FIELDS = {
  flags: [4, 4],
  version: [40, 4],
  hintBytes: [60, 4],
  notes: [188, 4],
  mappingRoot: [192, 8],
  hintRoot: [200, 8],
  discardRoot: [208, 8],
  discardSectors: [216, 8],
  discardBlocks: [224, 8],
  blockSectors: [232, 4],
  metadataBlockSectors: [236, 4],
  slots: [240, 4],
  readOnlyFeatures: [248, 4],
  incompatibleFeatures: [252, 4],
  readHits: [256, 4],
  readMisses: [260, 4],
  writeHits: [264, 4],
  writeMisses: [268, 4],
  policyVersion: [272, 4],
  /** From version 2 on. Version 1 has the dirty bits in the mappings. */
  dirtyRoot: [284, 8],
} as const;

export type CacheField = keyof typeof FIELDS;
export type CacheSuperblock = Superblock<CacheField>;

/** After such a crash no slot counts: a write that it cut short may be on either device alone. */
export function hasCrashedClean({ flags, notes }: CacheSuperblock): boolean {
  return !(flags & Flag.CLEAN_SHUTDOWN) && Boolean(notes & Note.ORIGIN_HAS_ALL);
}

/** The real tools write 0 for the usual size. */
export function hintBytesOf({ hintBytes }: CacheSuperblock): number {
  return hintBytes || USUAL_HINT_BYTES;
}

export function isBlockSize(sectors: number): boolean {
  return sectors >= MIN_BLOCK_SECTORS && sectors <= MAX_BLOCK_SECTORS && sectors % MIN_BLOCK_SECTORS === 0;
}

export const CACHE_FORMAT = new SuperblockFormat<CacheField>({
  owner: 'cache',
  salt: 9031977,
  magic: 0o6142003,
  spaceMapAt: 64,
  fields: FIELDS,
  admit({ version, readOnlyFeatures, incompatibleFeatures, hintBytes, blockSectors }) {
    if (version < 1 || version > 2 || readOnlyFeatures || incompatibleFeatures)
      throw invalid(`the metadata, of version ${version}, has features that this release lacks`);
    if (hintBytes % 4 !== 0 || hintBytes > MAX_HINT_BYTES || blockSectors === 0)
      throw new Damage(`the superblock claims blocks of ${blockSectors} sectors, and hints of ${hintBytes} bytes`);
  },
});
