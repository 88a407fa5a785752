import { type BlockIo, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Realigned } from '../../block/realigned.js';
import type { Target, TargetType, HealthAlert } from '../../target-api/target.js';
import { describeVerityLine, readVerityLine, type VerityLine } from './table-line.js';
import { VerifiedBlocks } from './verified-blocks.js';

class Verity extends Forwarder implements Target {
  private readonly io: BlockIo;

  constructor(
    private readonly line: VerityLine,
    private readonly blocks: VerifiedBlocks,
  ) {
    super();
    this.io = line.dataBlockSize > SECTOR ? new Realigned(blocks, line.dataBlockSize) : blocks;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  close(): void {
    this.blocks.close();
  }

  table(): string {
    return describeVerityLine(this.line);
  }

  status(): string {
    return this.blocks.sawCorruption ? 'C' : 'V';
  }

  settings(): true | 'rebuilt' | undefined {
    return this.blocks.sawCorruption || (this.blocks.hasRebuilt ? 'rebuilt' : undefined);
  }

  healthAlert(): HealthAlert | undefined {
    const next = 'restore its data and hashes from a good copy, and load its table again';
    if (this.blocks.sawCorruption)
      return { state: 'corrupt', cause: 'a block did not match the hash tree; the log names it', next };
    if (!this.blocks.hasRebuilt) return undefined;
    return {
      state: 'damaged',
      cause: 'a damaged block was rebuilt from parity; the log names it',
      next,
      isWarning: true,
    };
  }
}

export const verity: TargetType = {
  name: 'verity',
  version: [1, 10, 0],
  usage:
    'FORMAT DATA HASHES DATA_BLOCK_BYTES HASH_BLOCK_BYTES DATA_BLOCKS FIRST_HASH_BLOCK HASH ROOT SALT [#OPTIONS OPTION...]',
  async create(args, context) {
    const line = await readVerityLine(args, context);
    return new Verity(line, new VerifiedBlocks(line, context));
  },
};
