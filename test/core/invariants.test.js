// The checks that stand before a free, a reuse or a write.
import test from 'ava';
import { BlockManager } from '../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { TransactionManager } from '../../dist/core/formats/persistent-data/transactions/transaction-manager.js';
import { FailStop } from '../../dist/core/runtime/invariant.js';
import { Slots } from '../../dist/core/targets/cache/tiers/slots.js';
import { Segments } from '../../dist/core/volume/log/segments.js';

const MISTAKES = {
  'a segment with live bytes was to be freed'(owner) {
    const segments = new Segments(4096, 8 * 4096, [0], owner);
    const index = segments.allocate();
    segments.account(index * 4096, 1);
    segments.free(index);
  },
  'a slot was to be reused before its removal was saved'(owner) {
    const slots = new Slots(1, owner);
    slots.load(0, 7, true);
    slots.drop(0);
    slots.release(0);
    slots.take();
  },
  'a block of the last commit was to be written'(owner) {
    const manager = new TransactionManager(new BlockManager(owner));
    manager.counts.grow(8);
    const number = manager.counts.allocate();
    manager.counts.settle();
    manager.change({ number });
  },
};

for (const [message, mistake] of Object.entries(MISTAKES))
  test(`the device stops if ${message}`, (t) => {
    const told = [];
    const failStop = new FailStop((bug) => told.push(bug.message));
    t.throws(() => mistake({ failStop }), { code: 'EIO' });
    t.deepEqual(told, [message]);
  });
