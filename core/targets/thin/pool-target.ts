import { SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { MAX_DEVICE_ID, Refusal, type ThinMetadata } from '../../formats/thin/index.js';
import { type Arguments, spaced } from '../../target-api/arguments.js';
import { nearlyFull } from '../../target-api/nearly-full.js';
import { stalled } from '../../target-api/stalled.js';
import { type HealthAlert, type Pooling, refuseDiscard, type Target } from '../../target-api/target.js';
import { FEATURES, type Pool, type PoolSettings } from './pool.js';

type Action = (metadata: ThinMetadata) => Promise<void> | void;

export interface PoolProgress {
  isTrimDue: boolean;
}

export function deviceId(words: Arguments, what = 'device id'): number {
  return words.integer(what, 0, MAX_DEVICE_ID);
}

const MESSAGES: Record<string, (words: Arguments, pool: Pool) => Action> = {
  create_thin(words) {
    const id = deviceId(words);
    return (metadata) => metadata.createThin(id);
  },
  create_snap(words) {
    const id = deviceId(words);
    const origin = deviceId(words, "origin's id");
    return (metadata) => metadata.createSnapshot(id, origin);
  },
  delete(words, pool) {
    const id = deviceId(words);
    return (metadata) => pool.deleteThin(metadata, id);
  },
  set_transaction_id(words) {
    const current = words.unsigned64('current id');
    const next = words.unsigned64('new id');
    return (metadata) => metadata.setTransaction(current, next);
  },
  reserve_metadata_snap: () => (metadata) => metadata.holdSnapshot(),
  release_metadata_snap: () => (metadata) => metadata.releaseSnapshot(),
};

/** The `thin-pool` line. As in Linux, its own requests go straight to the data device. */
export class PoolTarget extends Forwarder implements Target {
  constructor(
    private readonly pool: Pool,
    private readonly poolSettings: PoolSettings,
  ) {
    super();
  }

  get refusesDiscard(): boolean {
    return this.poolSettings.features.has('ignore_discard') || !this.pool.passesDiscardsDown;
  }

  keepsClientsOut(): boolean {
    return this.pool.store.metadata?.dataMap.allocated !== 0;
  }

  passesWritesOn(): boolean {
    return this.pool.holdsNoWrites;
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'discard' && this.refusesDiscard) return refuseDiscard('the pool passes no discards down');
    return operation(this.pool.data, offset);
  }

  table(): string {
    const { lowers, blockBytes } = this.pool;
    const features = FEATURES.filter((feature) => this.poolSettings.features.has(feature));
    const { metadata, data } = lowers;
    return spaced([
      metadata.number,
      data.number,
      blockBytes / SECTOR,
      this.poolSettings.lowWater,
      features.length,
      ...features,
    ]);
  }

  settings(): PoolProgress | undefined {
    return this.pool.trimmer.isDue ? { isTrimDue: true } : undefined;
  }

  healthAlert(): HealthAlert | undefined {
    const { store, admission, hasFailed } = this.pool;
    if (hasFailed || store.needsCheck) {
      const next = 'remove it, and run "dmstack thin check --clear-needs-check-flag" on its metadata';
      return { state: hasFailed ? 'failed' : 'read-only', cause: store.failure ?? 'its metadata needs a check', next };
    }
    if (store.stall) return stalled(store.stall);
    const forMetadata = 'grow that device, and reload the pool';
    const forData = 'grow it, or discard or delete something in it';
    if (store.isFull) return { state: 'full', cause: 'its metadata device is full', next: forMetadata };
    if (admission.isOutOfSpace) return { state: 'full', cause: 'it has no free data block', next: forData };
    if (!store.metadata || this.poolSettings.features.has('read_only')) return undefined;
    const { dataMap, transactions } = store.metadata;
    const { lowWater } = this.poolSettings;
    if (dataMap.allocated > 0 && dataMap.size - dataMap.allocated <= lowWater) {
      const cause = `its free data blocks are down to its low water mark of ${lowWater}`;
      return { state: 'nearly full', cause, next: forData, isWarning: true };
    }
    const { size } = transactions.counts;
    return (
      nearlyFull('its data device', dataMap.allocated, dataMap.size, forData) ??
      nearlyFull('its metadata device', size - store.freeBlocks, size, forMetadata)
    );
  }

  async beforeStatus(noflush: boolean): Promise<void> {
    if (!noflush && !this.pool.admission.isSuspended) await this.pool.store.commit();
  }

  pooling(): Pooling | undefined {
    const { admission, store, isReadOnly } = this.pool;
    if (!store.metadata) return undefined;
    const { dataMap, transactions } = store.metadata;
    return {
      mode: isReadOnly || store.stall ? 'ro' : admission.isOutOfSpace ? 'out_of_data_space' : 'rw',
      dataUsed: dataMap.allocated,
      dataTotal: dataMap.size,
      metadataUsed: transactions.counts.size - store.freeBlocks,
      metadataTotal: transactions.counts.size,
    };
  }

  status(): string {
    const { pool } = this;
    const { admission, store } = pool;
    if (!store.metadata) return pool.hasFailed ? 'Fail' : 'Error';
    const { mode, dataUsed, dataTotal, metadataUsed, metadataTotal } = this.pooling()!;
    const superblock = pool.beforeMessage.get(store.metadata) ?? store.metadata.superblock;
    const discards = pool.passesDiscardsDown ? 'discard_passdown' : 'no_discard_passdown';
    return spaced([
      String(superblock.transaction),
      `${metadataUsed}/${metadataTotal}`,
      `${dataUsed}/${dataTotal}`,
      superblock.heldRoot || '-',
      mode,
      pool.settings.features.has('ignore_discard') ? 'ignore_discard' : discards,
      admission.queues ? 'queue_if_no_space' : 'error_if_no_space',
      store.needsCheck ? 'needs_check' : '-',
      pool.metadataThreshold,
    ]);
  }

  async message(words: Arguments): Promise<void> {
    const { pool } = this;
    const requireWritable = (): void => {
      if (pool.isReadOnly || pool.hasFailed) throw new Refusal('ENOTSUP', 'the pool is read-only, or has failed');
    };
    requireWritable();
    const action = MESSAGES[words.choice('message', Object.keys(MESSAGES))]!(words, pool);
    words.finish();
    await pool.store.changeDurably((metadata) => {
      requireWritable();
      pool.beforeMessage.set(metadata, { ...metadata.superblock });
      return pool.noteFreed(metadata, () => action(metadata));
    });
    pool.trimmer.wake();
  }

  prepare(): Promise<void> {
    return this.pool.prepare(this.poolSettings);
  }

  beforeResume(): Promise<void> {
    return this.pool.configure(this.poolSettings);
  }

  resume(): void {
    this.pool.resume();
  }

  suspend(): Promise<void> {
    return this.pool.suspend();
  }
}
