import { SECTOR } from '../../../block/block-device.js';
import type { Found } from '../../../block/facts.js';
import { Damage, StackError } from '../../../runtime/errors.js';
import type { LeaseFormat } from '../../ownership/lease-format.js';
import { isBlankHead, LAST_SECTOR } from '../../ownership/lease-record.js';
import { foundIn } from '../../ownership/stamp.js';
import { Block, BLOCK_BYTES, type BlockKind, readU64 } from '../blocks/block.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { decodeRoot, encodeRoot, type SpaceMapRoot } from '../transactions/bitmap.js';

const OWN_NUMBER_AT = 8;
const MAGIC_AT = 32;
/** Past Linux's fields, and still in the first sector, so that a torn write leaves the old superblock or the new one. */
const STAMP_AT = SECTOR - 16;

export interface SuperblockLayout<Field extends string> {
  /** What has such metadata: `cache`. */
  owner: string;
  salt: number;
  magic: number;
  spaceMapAt: number;
  fields: Record<Field, readonly [at: number, bytes: 4 | 8]>;
  /** Throws if this release cannot use it. */
  admit(superblock: Superblock<Field>): void;
}

/** `bytes` has whatever the fields do not cover. */
export type Superblock<Field extends string> = Record<Field, number> & { spaceMap: SpaceMapRoot; bytes: Buffer };

/** A superblock whose fields are plain numbers. */
export class SuperblockFormat<Field extends string> {
  private readonly kind: BlockKind;

  constructor(readonly layout: SuperblockLayout<Field>) {
    this.kind = { name: 'superblock', salt: layout.salt };
  }

  blank(): Superblock<Field> {
    return this.decode(new Block(0, this.kind));
  }

  copy(superblock: Superblock<Field>): Superblock<Field> {
    return { ...superblock, bytes: Buffer.from(superblock.bytes) };
  }

  /** Undefined on a blank device. */
  async find(blocks: BlockManager, number = 0): Promise<Superblock<Field> | undefined> {
    const block = new Block(number, this.kind, await blocks.readConfirmed(number, this.kind));
    if (isBlankHead(block.bytes)) return undefined;
    if (block.u64(MAGIC_AT) !== this.layout.magic) {
      const message = `it holds no ${this.layout.owner} metadata, or its superblock is destroyed; to format it, zero its first 4 KiB`;
      throw block.u64(OWN_NUMBER_AT) === number ? new Damage(message) : new StackError('ENOTBLK', message);
    }
    const superblock = this.decode(block.validated());
    this.layout.admit(superblock);
    return superblock;
  }

  async read(blocks: BlockManager, number = 0): Promise<Superblock<Field>> {
    const superblock = await this.find(blocks, number);
    if (!superblock) throw new Damage(`there is no superblock: metadata block ${number} is blank`);
    return superblock;
  }

  stampOf({ bytes }: Superblock<Field>): Found {
    return foundIn(this.layout.owner, bytes.subarray(STAMP_AT, SECTOR));
  }

  get lease(): LeaseFormat {
    const { owner, magic } = this.layout;
    return {
      kind: owner,
      place: LAST_SECTOR,
      stampIn: (head) => (readU64(head, MAGIC_AT) === magic ? head.subarray(STAMP_AT, SECTOR) : undefined),
    };
  }

  encode(superblock: Superblock<Field>, stamp?: Buffer, number = 0): Block {
    const block = new Block(number, this.kind, Buffer.concat([superblock.bytes], BLOCK_BYTES));
    for (const [field, [at, bytes]] of this.entries())
      if (bytes === 4) block.setU32(at, superblock[field] % 2 ** 32);
      else block.setU64(at, superblock[field]);
    block.setU64(MAGIC_AT, this.layout.magic);
    block.bytes.set(encodeRoot(superblock.spaceMap), this.layout.spaceMapAt);
    if (stamp) block.bytes.set(stamp, STAMP_AT);
    return block;
  }

  private decode(block: Block): Superblock<Field> {
    const fields = this.entries().map(([field, [at, bytes]]) => [field, bytes === 4 ? block.u32(at) : block.u64(at)]);
    const spaceMap = decodeRoot(block.bytes.subarray(this.layout.spaceMapAt));
    return { ...Object.fromEntries(fields), spaceMap, bytes: block.bytes.subarray(0, SECTOR) } as Superblock<Field>;
  }

  private entries(): [Field, readonly [number, number]][] {
    return Object.entries(this.layout.fields) as [Field, readonly [number, number]][];
  }
}
