// Faults that the daemon's design rules out. Each replaces a method or a getter, and is given the sound one.
import { RetryLoop } from '../../../dist/control/stack/reconciler/retry-loop.js';
import { Records } from '../../../dist/control/stack/reconciler/records.js';
import { Volumes } from '../../../dist/control/stack/reconciler/volumes.js';
import { MultipathMap } from '../../../dist/control/multipath/monitor/maps/map.js';
import { DiskMemory } from '../../../dist/control/state/disk-memory.js';
import { FoundPaths } from '../../../dist/control/state/found-paths.js';
import { SavedTables } from '../../../dist/control/state/saved-tables.js';
import { RetryingDevice } from '../../../dist/core/block/retrying-device.js';
import { Doubts } from '../../../dist/core/guard/doubts.js';
import { Repairs } from '../../../dist/core/guard/repairs.js';
import { CrashLosses } from '../../../dist/core/guard/ring/crash-losses.js';
import { Settler } from '../../../dist/core/guard/settler.js';
import { WriteGuard } from '../../../dist/core/guard/write-guard.js';
import { Damage, StackError } from '../../../dist/core/runtime/errors.js';
import { LeaseGate } from '../../../dist/core/runtime/lease-gate.js';
import { GuardedDisk, LoneDisk } from '../../../dist/core/transports/index.js';
import { Claims } from '../../../dist/core/mapper/devices/claims.js';
import { DeviceRing } from '../../../dist/core/mapper/devices/device-ring.js';
import { Table } from '../../../dist/core/mapper/tables/table.js';
import { Gate } from '../../../dist/core/mapper/devices/gate.js';
import { Mapper } from '../../../dist/core/mapper/mapper.js';
import { ClientHandle } from '../../../dist/core/mapper/devices/client-handle.js';
import { Lease } from '../../../dist/core/formats/ownership/lease.js';
import { Exceptions } from '../../../dist/core/targets/snapshot/exceptions.js';
import { PoolStore } from '../../../dist/core/targets/thin/pool-store.js';
import { Committer } from '../../../dist/core/volume/io/committer.js';
import { Health } from '../../../dist/core/volume/log/health.js';
import { Log } from '../../../dist/core/volume/log/log.js';

const ignore = () => {};
const overtaken = () => new Promise((resolve) => process.nextTick(() => queueMicrotask(resolve)));
const WRONG_BYTES = /^sector \d+ of/;
const STUCK = /does not heal|fails after the faults/;

/** Whether a snapshot's store can fail while its origin works. */
function hasStoreApart({ layout }) {
  return layout.plans.some(({ real, store }) => store.disks.some((disk) => !real.disks.includes(disk)));
}

/** A second read of the same sectors gets what the first did. */
async function readOnce(disk, read, offset, into) {
  const isRepeated = disk.last?.offset === offset && disk.last.bytes.length === into.length;
  // A lease is read again and again, and must be seen to change.
  if (isRepeated && disk.last.at > disk.environment.clock.now() - 5) return void disk.last.bytes.copy(into);
  await read(offset, into);
  disk.last = { offset, bytes: Buffer.from(into), at: disk.environment.clock.now() };
}

/** The search for its `symptom` favours some `events`, takes the stacks that it `needs`, and begins at a `seed` from which it is short. */
export const SABOTAGES = {
  'a blank or swapped disk that is taken': {
    seed: 4,
    symptom: /was written|^sector/,
    events: ['swapped disk', 'kill'],
    patch: [DiskMemory, 'vet', async () => {}],
  },
  "a dead client's write that lands late": {
    seed: 168,
    symptom: WRONG_BYTES,
    events: ['client dies', 'suspend', 'resume'],
    needs: () => true,
    patch: [
      Gate,
      'pass',
      async (gate, sound, request) => {
        while (gate.isShut && !gate.isFinal) await gate.changed.wait();
        if (gate.isShut) throw new StackError('ESHUTDOWN', 'closed');
        // As a large write is, by a small one.
        if (request.isOrphan) await overtaken();
      },
    ],
  },
  'a resume that goes live without its record': {
    seed: 73,
    symptom: /live table|^sector|suspended/,
    events: ['reload', 'state folder fails', 'state folder mended'],
    patch: [
      Records,
      'record',
      (records, record, device, change, apply) =>
        record(device, change, apply).catch((error) => {
          change.live && apply();
          return Promise.reject(error);
        }),
    ],
  },
  'a suspend that a restart forgets': {
    seed: 2,
    symptom: /is not suspended|^sector/,
    events: ['suspend', 'stop'],
    patch: [
      Mapper,
      'bringUp',
      (mapper, bringUp, shape, ...rest) => bringUp({ ...shape, staysSuspended: false }, ...rest),
    ],
  },
  'a stop that lets held writes through': {
    seed: 52,
    symptom: /a write reached a suspended table/,
    events: ['snapshot step', 'stop'],
    patch: [Gate, 'failHeld', (gate) => gate.setShut(false)],
  },
  'a full volume that refuses overwrites': {
    seed: 16,
    symptom: /refuses an overwrite/,
    events: [],
    patch: [
      Committer,
      'requireRoom',
      (committer, sound, blocks, bytes) => {
        if (committer.space.occupied + bytes > committer.space.capacity) throw committer.full();
        return 'new';
      },
    ],
  },
  'a volume that stays read-only after an outage': {
    seed: 26,
    symptom: STUCK,
    events: ['outage'],
    patch: [Health, 'stallOn', (health, sound, { message }) => health.makeReadOnly(message)],
  },
  'a volume that does not write again what was lost': {
    seed: 62,
    symptom: /^sector|damaged|deep-equal/,
    events: ['outage', 'array restarts'],
    patch: [Log, 'distrustWrites', ignore],
    // Otherwise the write guard makes up for the loss first.
    also: [
      Settler,
      'replay',
      ({ guard }, replay, device) => {
        replay(device);
        const leased = guard.debts.owed.first(Infinity).filter((debt) => guard.isLeased(debt));
        guard.giveUp(leased);
      },
    ],
  },
  'a pool that takes a full disk for damage': {
    seed: 36,
    symptom: STUCK,
    events: ['full disk', 'calm'],
    patch: [PoolStore, 'fail', (store, sound, cause) => store.abort(cause)],
  },
  'a pool with two writers': {
    seed: 21,
    symptom: /two writers/,
    events: ['second writer'],
    patch: [
      Lease,
      'inspect',
      (lease, sound, known) => {
        lease.options = { hasFenced: true };
        return sound(known);
      },
    ],
  },
  'a snapshot that takes an outage for damage': {
    seed: 116,
    symptom: STUCK,
    events: ['outage', 'stop'],
    patch: [
      Exceptions,
      'commit',
      (exceptions, commit, chunks) =>
        commit(chunks).catch(({ message }) => Promise.reject(new StackError('EIO', message))),
    ],
  },
  'an origin that changes although its snapshot could not follow': {
    seed: 221,
    symptom: WRONG_BYTES,
    events: ['full disk', 'snapshot step', 'mend'],
    needs: hasStoreApart,
    patch: [Exceptions, 'preserve', (exceptions, preserve, offset, length) => preserve(offset, length)?.catch(ignore)],
  },
  'an origin that comes back before its snapshot': {
    seed: 540,
    symptom: WRONG_BYTES,
    events: ['outage', 'kill', 'snapshot step', 'mend'],
    needs: hasStoreApart,
    patch: [SavedTables, 'requireSnapshotsFirst', ignore],
  },
  'a loss that only the first flush hears of': {
    seed: 4,
    symptom: WRONG_BYTES,
    events: ['array is long away', 'rings are lost'],
    patch: [ClientHandle, 'flush', (handle) => handle.lower.flush()],
  },
  'a device that is tried only once': {
    seed: 150,
    symptom: STUCK,
    events: ['outage', 'kill', 'calm'],
    patch: [RetryLoop, 'run', (retryLoop, run) => run().then(() => retryLoop.retry?.cancel())],
  },
  'a volume whose new name a restart forgets': {
    seed: 73,
    symptom: STUCK,
    events: ['rename'],
    patch: [Volumes, 'record', async (volumes, sound, device, change, apply) => apply()],
  },
  'paths that leave before the volume on them': {
    seed: 67,
    symptom: /dropping a volume/,
    events: ['reconfigure', 'spare volume is written', 'calm'],
    needs: ({ machine }) => machine.storage.spare,
    patch: [Volumes, 'isLeavingFrom', () => false],
  },
  'a map that stays read-only': {
    seed: 32,
    symptom: STUCK,
    events: ['read-only gateway', 'calm'],
    patch: [MultipathMap, 'update', (map, update, force) => (map.device?.readOnly ? map.syncStates() : update(force))],
  },
  "an array's paths that a restart forgets": {
    seed: 1,
    symptom: /has another name|is another path/,
    events: ['array gains a LUN', 'array loses a LUN', 'kill'],
    needs: ({ machine }) => machine.array,
    patch: [FoundPaths, 'load', async () => {}],
  },
  // The eight rules of the contract of every device, each taken out in turn.
  'rule 1: a loss that the write guard keeps to itself': {
    seed: 38,
    symptom: WRONG_BYTES,
    events: ['array is long away'],
    patch: [WriteGuard, 'noteLoss', ignore],
  },
  'rule 2: a ring that the next daemon does not read': {
    seed: 3,
    symptom: WRONG_BYTES,
    events: ['kill'],
    patch: [DeviceRing, 'inherit', async () => {}],
  },
  'rule 2: a crash that no client hears of': {
    seed: 3,
    symptom: WRONG_BYTES,
    events: ['rings are lost', 'calm'],
    patch: [CrashLosses, 'tell', () => false],
  },
  'rule 2: a crash that a later process hears of': {
    seed: 2,
    symptom: /cannot concern/,
    events: ['rings are lost', 'client dies'],
    patch: [CrashLosses, 'tell', (losses, tell, peer, ...rest) => tell({ ...peer, startedAt: 0 }, ...rest)],
  },
  'rule 2: a write in doubt that the next daemon forgets': {
    seed: 89,
    symptom: /^sector|cannot concern/,
    events: ['write outlives its daemon'],
    patch: [Doubts, 'inherit', ignore],
  },
  'rule 3: a path or URI with no write guard': {
    seed: 44,
    symptom: WRONG_BYTES,
    events: ['array restarts'],
    patch: [GuardedDisk, 'forward', (disk, sound, kind, offset, length, operation) => operation(disk.lower, offset)],
  },
  'rule 4: writes that are sent again without a look': {
    seed: 16,
    symptom: WRONG_BYTES,
    events: ['other host stands in'],
    patch: [Repairs, 'lookFirst', async ({ guard }) => guard.debts.unseen.erase({ start: 0, end: Infinity })],
  },
  'rule 4: a repair where no late write lies': {
    seed: 74,
    symptom: WRONG_BYTES,
    events: ['other host stands in', 'path hangs'],
    patch: [Doubts, 'overwritten', (doubts, sound, piece) => [piece]],
  },
  "rule 4: a ring that is replayed over another host's data": {
    seed: 76,
    symptom: WRONG_BYTES,
    events: ['other host stands in'],
    patch: [
      DeviceRing,
      'inherit',
      (ring, inherit, table, ...rest) => {
        for (const { label } of ring.contract.rings.leftovers) label.isOvertaken = false;
        return inherit(Object.assign(table, { hasInheritedLeases: true }), ...rest);
      },
    ],
  },
  'rule 5: a write under an owner': {
    seed: 2,
    symptom: /a write .* is let in/,
    events: ['stray write'],
    patch: [Claims, 'refusalOf', ignore],
  },
  'rule 5: a table under an owner': {
    seed: 3,
    symptom: /a table .* is let in/,
    events: ['stray table'],
    patch: [Claims, 'requireSoleOwners', ignore],
  },
  'rule 6: a host or tool that does not wait for the lease': {
    seed: 3,
    symptom: /two writers/,
    events: ['holder is challenged'],
    patch: [
      Lease,
      'inspect',
      (lease, sound, known) => {
        lease.options = { hasFenced: true };
        return sound(known);
      },
    ],
  },
  'rule 6: a holder that never proves its lease again': {
    seed: 5,
    symptom: WRONG_BYTES,
    events: ['other host stands in'],
    patch: [LeaseGate, 'isOpen', () => true],
  },
  'rule 7: a tool that takes an outage for damage': {
    seed: 147,
    symptom: /finds damage/,
    events: ['offline tool'],
    patch: [
      RetryingDevice,
      'read',
      (device, read, ...args) => read(...args).catch(({ message }) => Promise.reject(new Damage(message))),
    ],
  },
  'rule 7: a tool that believes one read': {
    seed: 38,
    symptom: /finds damage/,
    events: ['offline tool'],
    patch: [LoneDisk, 'read', readOnce],
  },
  'rule 8: a table that keeps the traits of its targets and devices to itself': {
    seed: 8,
    symptom: /has promised/,
    events: [],
    patch: [Table, 'traits', (table, sound) => ({ ...sound(), refusesDiscard: false })],
  },
};

/** Returns the function that undoes it. */
export function sabotage({ patch, also }) {
  const undoers = (also ? [patch, also] : [patch]).map(replace);
  return () => undoers.forEach((undo) => undo());
}

function replace([{ prototype }, method, replacement]) {
  const own = Object.getOwnPropertyDescriptor(prototype, method);
  const sound = own?.get ?? prototype[method];
  function replaced(...args) {
    return replacement(this, sound.bind(this), ...args);
  }
  Object.defineProperty(prototype, method, { configurable: true, [own?.get ? 'get' : 'value']: replaced });
  return () => (own ? Object.defineProperty(prototype, method, own) : delete prototype[method]);
}
