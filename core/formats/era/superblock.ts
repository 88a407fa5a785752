import { Damage, invalid } from '../../runtime/errors.js';
import { type Superblock, SuperblockFormat } from '../persistent-data/index.js';

export const VERSION = 1;
export const ERA_BYTES = 4;
/** A count of bits, then a root. */
export const WRITESET_BYTES = 12;
export const MAX_BLOCKS = 2 ** 31 - 1;

const FIELDS = {
  version: [40, 4],
  // These three are ours. They lie in the padding of the space map's root, which each commit of Linux's fills with zeros.
  /** The most blocks that it has had. */
  mostBlocks: [152, 4],
  /** A checksum of parts of the origin, and the length that they are spread over. It is 0 while the origin may be written. */
  sample: [156, 8],
  sampledBytes: [164, 8],
  blockSectors: [172, 4],
  metadataBlockSectors: [176, 4],
  blocks: [180, 4],
  era: [184, 4],
  currentBits: [188, 4],
  /** 0 while no era is under way. */
  currentRoot: [192, 8],
  archiveRoot: [200, 8],
  arrayRoot: [208, 8],
  /** The superblock of the metadata snapshot, or 0. */
  heldRoot: [216, 8],
} as const;

export type EraField = keyof typeof FIELDS;
export type EraSuperblock = Superblock<EraField>;

export const ERA_FORMAT = new SuperblockFormat<EraField>({
  owner: 'era',
  salt: 146538381,
  magic: 2126579579,
  spaceMapAt: 44,
  fields: FIELDS,
  admit({ version, blocks }) {
    if (version !== VERSION) throw invalid(`the metadata has version ${version}, which this release lacks`);
    if (blocks > MAX_BLOCKS) throw new Damage(`the superblock claims ${blocks} blocks`);
  },
});
