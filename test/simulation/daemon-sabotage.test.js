// Each of these gives the daemon a fault that its design rules out, and the simulator must find it.
import test from 'ava';
import { Pursuit } from '../../dist/control/daemon/pursuit.js';
import { Records } from '../../dist/control/daemon/records.js';
import { Volumes } from '../../dist/control/daemon/volumes.js';
import { MultipathMap } from '../../dist/control/monitor/map.js';
import { DiskMemory } from '../../dist/control/state/disk-memory.js';
import { SavedTables } from '../../dist/control/state/saved-tables.js';
import { StackError } from '../../dist/core/errors.js';
import { Gate } from '../../dist/core/mapper/gate.js';
import { Mapper } from '../../dist/core/mapper/mapper.js';
import { Opener } from '../../dist/core/mapper/opener.js';
import { Stamp } from '../../dist/core/stamp.js';
import { Exceptions } from '../../dist/core/targets/snapshot/exceptions.js';
import { PoolStore } from '../../dist/core/targets/thin/pool-store.js';
import { Committer } from '../../dist/core/volume/committer.js';
import { Health } from '../../dist/core/volume/health.js';
import { Log } from '../../dist/core/volume/log.js';
import { liveThrough } from './daemon/run.js';

const ignore = () => {};
const WRONG_BYTES = /^sector \d+ of/;

/** Each replaces methods, and may call the sound one. `first` is a seed from which the search is short. */
const SABOTAGES = {
  'a blank or swapped disk that is taken': [1, /was written|^sector/, [DiskMemory, 'vet', () => async () => {}]],
  "a dead client's write that lands late": [
    1,
    WRONG_BYTES,
    [Gate, 'adopt', () => ignore],
    [
      Gate,
      'pass',
      (pass) =>
        function (request) {
          return pass.call(this, Object.assign(request, { kind: request.kind === 'write' ? 'read' : request.kind }));
        },
    ],
  ],
  'a resume that goes live without its record': [
    1,
    /live table|^sector|suspended/,
    [
      Records,
      'record',
      (record) =>
        function (device, change, apply) {
          return record
            .call(this, device, change, apply)
            .catch((error) => (change.live && apply(), Promise.reject(error)));
        },
    ],
  ],
  'a suspend that a restart forgets': [
    1,
    /is not suspended|^sector/,
    [
      Mapper,
      'bringUp',
      (bringUp) =>
        function (shape, ...rest) {
          return bringUp.call(this, { ...shape, staysSuspended: false }, ...rest);
        },
    ],
  ],
  'a stop that lets held writes through': [
    1,
    WRONG_BYTES,
    [
      Gate,
      'failHeld',
      () =>
        function () {
          this.setShut(false);
        },
    ],
  ],
  'a full volume that refuses overwrites': [
    16,
    /refuses an overwrite/,
    [
      Committer,
      'requireRoom',
      () =>
        function (blocks, bytes) {
          if (this.space.occupied + bytes > this.space.capacity) throw this.full();
          return 'new';
        },
    ],
  ],
  'a volume that stays read-only after an outage': [
    1,
    /does not heal/,
    [
      Health,
      'stallOn',
      () =>
        function ({ message }) {
          this.makeReadOnly(message);
        },
    ],
  ],
  'a volume that does not write again what was lost': [
    1,
    /^sector|damaged|deep-equal/,
    [Log, 'distrustWrites', () => ignore],
  ],
  'a pool that takes a full disk for damage': [
    1,
    /does not heal/,
    [PoolStore, 'fail', () => PoolStore.prototype.abort],
  ],
  'a pool with two writers': [
    1,
    /two writers/,
    [
      Stamp,
      'inspect',
      () =>
        async function () {
          this.found = await this.read();
        },
    ],
  ],
  'a snapshot that takes an outage for damage': [
    1,
    /does not heal/,
    [
      Exceptions,
      'commit',
      (commit) =>
        function (chunks) {
          return commit.call(this, chunks).catch(({ message }) => Promise.reject(new StackError('EIO', message)));
        },
    ],
  ],
  'an origin that changes although its snapshot could not follow': [
    1,
    WRONG_BYTES,
    [
      Exceptions,
      'preserve',
      (preserve) =>
        function (offset, length) {
          return preserve.call(this, offset, length)?.catch(ignore);
        },
    ],
  ],
  'an origin that comes back before its snapshot': [
    1,
    WRONG_BYTES,
    [SavedTables, 'requireSnapshotsFirst', () => ignore],
  ],
  'a loss that only the first flush hears of': [
    1,
    WRONG_BYTES,
    [
      Opener,
      'flush',
      () =>
        function () {
          return this.device.flush();
        },
    ],
  ],
  'a device that is tried only once': [
    1,
    /does not heal/,
    [
      Pursuit,
      'run',
      (run) =>
        function () {
          return run.call(this).then(() => this.retry?.cancel());
        },
    ],
  ],
  'a volume whose new name a restart forgets': [
    1,
    /does not heal|is gone/,
    [Volumes, 'record', () => async (_device, _change, apply) => apply()],
  ],
  'paths that leave before the volume on them': [
    1,
    /does not heal|took over/,
    [Volumes, 'isLeavingFrom', () => () => false],
  ],
  'a map that stays read-only': [
    1,
    /does not heal/,
    [
      MultipathMap,
      'update',
      (update) =>
        function (force) {
          return this.loadedReadOnly ? this.syncStates() : update.call(this, force);
        },
    ],
  ],
};

for (const [what, [first, symptom, ...patches]] of Object.entries(SABOTAGES)) {
  test.serial(`the simulated daemon shows ${what}`, async (t) => {
    for (const [{ prototype }, method, sabotage] of patches) {
      const sound = prototype[method];
      prototype[method] = sabotage(sound);
      t.teardown(() => (prototype[method] = sound));
    }
    const search = async () => {
      for (let seed = first; seed < first + 150; seed++)
        await liveThrough(seed, 60).catch((error) => (t.log(`SEED=${seed}`), Promise.reject(error)));
    };
    await t.throwsAsync(search, { message: symptom });
  });
}
