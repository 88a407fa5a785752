// A simulator that cannot fail proves nothing. Each of these takes one safeguard out of a running volume.
import test from 'ava';
import { crashRepeatedly } from '../../simulation/volume/volume-crashes.js';
import { expected } from '../../support/failures.js';

const SABOTAGES = {
  'a flush that does not reach the disk'(volume) {
    volume.flush = async () => {
      volume.state.log.journal.seal();
      await volume.state.log.drain();
    };
  },

  'no flush between a checkpoint and its superblock'({ state: { log, checkpointer } }) {
    checkpointer.log = new Proxy(log, { get: (target, name) => (name === 'flush' ? () => log.drain() : target[name]) });
  },

  'segments reused before their checkpoint is durable'({ state: { log } }) {
    const writeSuperblock = log.writeSuperblock.bind(log);
    const release = log.release.bind(log);
    log.release = async () => {};
    log.writeSuperblock = async (superblock) => {
      await release(log.segments.emptied(log.openSegments()));
      await writeSuperblock(superblock);
    };
  },

  'a duplicate that does not pin its chunk'({ committer }) {
    committer.withDeadChunks = () => [];
  },

  'advice that is taken without comparing bytes'({ deduplicator }) {
    deduplicator.verify = async (advised) => advised.forEach(({ block, chunk }) => (block.chunk = chunk));
  },

  'overlapping writes that are not ordered'({ own: { ranges } }) {
    ranges.whenFree = () => undefined;
  },
};

for (const [what, sabotage] of Object.entries(SABOTAGES)) {
  test.serial(`[full] the simulator catches ${what}`, async (t) => {
    const error = await t.throwsAsync(async () => {
      for (let seed = 1; seed < 40; seed++) if (seed % 10 !== 0) await crashRepeatedly(seed, 50, sabotage);
    });
    t.true(error.code === 'ERR_ASSERTION' || expected(error).code === 'EIO', error.stack);
  });
}
