// Linux's persistent-data library: checksummed blocks, copy-on-write B-trees, arrays, and space maps.
//
// - A transaction never writes a block that the last commit uses. It copies that block first.
// - A block that a transaction frees is not handed out again before the commit.
// - The superblock is written last, once all that it points at is durable.
// - Every block is checked against its checksum and its own number when it is read.
export { DiskArray } from './arrays/array.js';
export {
  ArrayReader,
  type ArrayRoot,
  type OnArrayDamage,
  valuesOf,
  WORD_BYTES,
  wordsFor,
} from './arrays/array-reader.js';
export { BlockManager } from './blocks/block-manager.js';
export { liveCaches } from './blocks/live-caches.js';
export { Block, BLOCK_BYTES, type BlockKind, packU64, readU64 } from './blocks/block.js';
export { BTree } from './btree/btree.js';
export { BTreeBuilder } from './btree/builder.js';
export { NODE, Node } from './btree/node.js';
export { BTreeReader, type Subtree } from './btree/reader.js';
export { Census, Tally, type TreeVisitor } from './space-maps/census.js';
export { DiskSpaceMap, MAX_DATA_BLOCKS } from './space-maps/disk-space-map.js';
export { INDEX, MAX_METADATA_BLOCKS, MetadataSpaceMap } from './space-maps/metadata-space-map.js';
export { Audit } from './stores/audit.js';
export { LiveStore } from './stores/live-store.js';
export { type Superblock, SuperblockFormat } from './stores/superblock-format.js';
export { Transaction } from './stores/transaction.js';
export {
  BITMAP,
  BITMAP_ENTRIES,
  bitmapEntry,
  decodeRoot,
  encodeRoot,
  INDEX_ENTRY_BYTES,
  MANY,
  type SpaceMapRoot,
} from './transactions/bitmap.js';
export { TransactionManager } from './transactions/transaction-manager.js';
export { TransactionHandle } from './blocks/transaction-handle.js';
