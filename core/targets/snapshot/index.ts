// The `snapshot`, `snapshot-origin` and `snapshot-merge` targets.
//
// - An origin's chunk changes only after every valid snapshot has a durable copy of it, or is durably marked invalid.
// - A merged chunk is forgotten only once the origin has it durably.
// - A failure that will pass fails the write, and never the snapshot.
import { SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { factsOf } from '../../block/handle.js';
import { MAX_CHUNK_BYTES, PersistentStore } from '../../formats/snapshot/persistent-store.js';
import { TransientStore } from '../../formats/snapshot/store.js';
import { invalid } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import {
  type LowerDevice,
  refuseDiscard,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../target-api/target.js';
import { Exceptions } from './exceptions.js';
import { Merge } from './merge.js';
import { Origin } from './origin.js';
import { Snapshot } from './snapshot.js';

const ORIGIN = 'snapshot origin';

function originOf(lower: LowerDevice, context: TargetContext): Origin {
  return context.share(`snapshot origin ${lower.number}`, () => new Origin());
}

/** The `snapshot-origin` target: the origin itself, whose snapshots get each chunk before it changes. */
class OriginTarget extends Forwarder implements Target {
  readonly refusesDiscard = true;

  constructor(
    private readonly lower: LowerDevice,
    private readonly origin: Origin,
  ) {
    super();
  }

  get feeds(): object {
    return this.origin;
  }

  passesWritesOn(): boolean {
    return true;
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'discard') return refuseDiscard('an origin takes no discards, which would fill its snapshots');
    const run = (): Promise<T> => operation(this.lower.device, offset);
    return kind === 'write' ? (this.origin.change(offset, length, run as () => Promise<void>) as Promise<T>) : run();
  }

  table(): string {
    return this.lower.number;
  }

  status(): string {
    return '';
  }
}

async function createSnapshot(args: Arguments, context: TargetContext, merges: boolean): Promise<Target> {
  const words = args.take('arguments', 4);
  const originName = words.word('origin');
  const cowName = words.word('store');
  const kind = words.choice('kind of store', merges ? ['P', 'PO'] : ['P', 'PO', 'N']);
  // With 0, an existing P store gives its own.
  const sectors =
    words.peek() === '0' && kind !== 'N' ? 0 : words.powerOfTwo('chunk size', 1, MAX_CHUNK_BYTES / SECTOR);
  const features = args.options(2);
  if (features.remaining > 0) throw invalid(`the feature ${features.word('feature')} is not implemented; leave it out`);
  const lower = await context.open(originName, context.length, { sharedAs: ORIGIN, writes: merges });
  const cow = await context.open(cowName, 0, 'metadata');
  if (cow.number === lower.number) throw invalid('the store and the origin must be two devices');
  const origin = originOf(lower, context);
  const exceptions = context.share(
    `snapshot store ${cow.number}`,
    () => new Exceptions(origin, lower.device, cow.device, context),
  );
  const chunkBytes = sectors * SECTOR;
  const open = async (): Promise<void> => {
    await exceptions.open(() =>
      kind === 'N'
        ? new TransientStore(cow.device, chunkBytes)
        : PersistentStore.open(cow.device, chunkBytes, context, context.known !== undefined),
    );
    if (exceptions.store instanceof TransientStore !== (kind === 'N')) throw anothers();
  };
  const anothers = (): Error => invalid(`${cowName} is the store of another snapshot`);
  if (exceptions.origin !== origin) throw anothers();
  if (exceptions.isOpen || !cow.device.obstacle) await open();
  if (merges && origin.merging && origin.merging !== exceptions)
    throw invalid('another snapshot is being merged into this origin');
  const line = { origin: lower.number, cow: cow.number, kind, chunkBytes, open, facts: factsOf(cow.device) };
  const target = new (merges ? Merge : Snapshot)(line, exceptions, context);
  // It may come back suspended, and its origin be resumed first.
  if (context.known && !merges && !exceptions.owner && (cow.device.obstacle ?? lower.device.obstacle)) {
    exceptions.wake = () => target.prepare();
    origin.snapshots.add(exceptions);
  }
  return target;
}

export const snapshot: TargetType = {
  name: 'snapshot',
  version: [1, 16, 0],
  usage: 'ORIGIN STORE P|PO|N CHUNK_SECTORS',
  create: (args, context) => createSnapshot(args, context, false),
};

export const snapshotMerge: TargetType = {
  name: 'snapshot-merge',
  version: [1, 5, 0],
  usage: 'ORIGIN STORE P|PO CHUNK_SECTORS',
  create: (args, context) => createSnapshot(args, context, true),
};

export const snapshotOrigin: TargetType = {
  name: 'snapshot-origin',
  version: [1, 9, 0],
  usage: 'ORIGIN',
  async create(args, context) {
    const name = args.word('origin');
    args.finish();
    const lower = await context.open(name, context.length, { sharedAs: ORIGIN, writes: true });
    return new OriginTarget(lower, originOf(lower, context));
  },
};
