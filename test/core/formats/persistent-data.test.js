import assert from 'node:assert/strict';
import test from 'ava';
import { Block } from '../../../dist/core/formats/persistent-data/blocks/block.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { BTree } from '../../../dist/core/formats/persistent-data/btree/btree.js';
import { BTreeBuilder } from '../../../dist/core/formats/persistent-data/btree/builder.js';
import { Census } from '../../../dist/core/formats/persistent-data/space-maps/census.js';
import { DiskSpaceMap } from '../../../dist/core/formats/persistent-data/space-maps/disk-space-map.js';
import { MetadataSpaceMap } from '../../../dist/core/formats/persistent-data/space-maps/metadata-space-map.js';
import { TransactionManager } from '../../../dist/core/formats/persistent-data/transactions/transaction-manager.js';
import { Random, seeds } from '../../simulation/world.js';
import { memoryDevice } from '../../support/thin.js';
import { FULL, seedsByTier } from '../../support/tiers.js';

const CACHE = 64;
/** Three to a leaf, so that a few hundred keys need three levels. */
const VALUE_BYTES = 1000;
const valueOf = (number) => Buffer.alloc(VALUE_BYTES, String(number).padEnd(8));

/** Metadata that can be committed and opened again. No committed block may be overwritten. */
class Store {
  constructor(blocks) {
    const device = memoryDevice(Buffer.alloc(blocks * 4096));
    this.device = {
      ...device,
      write: (offset, data) => {
        assert(offset === 0 || !this.committed?.get(offset / 4096));
        return device.write(offset, data);
      },
    };
    this.transactions = new TransactionManager(new BlockManager(this.device, CACHE));
    this.map = MetadataSpaceMap.create(this.transactions);
  }

  async commit(reopen) {
    const root = await this.map.save();
    await this.transactions.commit(new Block(0, { name: 'superblock', salt: 1 }));
    const stored = new TransactionManager(new BlockManager(this.device, CACHE));
    const map = await MetadataSpaceMap.open(stored, root);
    const all = ({ counts }) => Array.from({ length: counts.size }, (_, block) => counts.get(block));
    this.committed = new Map(all(stored).entries());
    assert.deepEqual(all(stored), all(this.transactions));
    assert.equal(root.allocated, all(stored).filter(Boolean).length);
    if (reopen) Object.assign(this, { transactions: stored, map });
  }
}

async function treeRun(seed) {
  const random = new Random(seed);
  const store = new Store(12_000);
  const holders = new Map();
  const hold = (change) => (values) => {
    for (let at = 0; at < values.length; at += VALUE_BYTES) {
      const number = parseInt(values.toString('latin1', at, at + 8));
      holders.set(number, (holders.get(number) ?? 0) + change);
    }
  };
  const tree = () => new BTree(store.transactions, { bytes: VALUE_BYTES, retain: hold(1), release: hold(-1) });
  const first = { model: new Map() };
  const builder = new BTreeBuilder(tree());
  for (let key = 0, count = random.pick([0, 5, 1200]); key < count; key++) {
    first.model.set(3 * key, -key);
    await builder.add(3 * key, valueOf(-key));
  }
  first.root = await builder.finish();
  const clones = [first];
  let deepest = 0;
  for (let round = 0, value = 1; round < 40; round++) {
    const clone = random.pick(clones);
    const start = random.below(4000);
    const stride = random.pick([1, 3, -1, 37]);
    if (random.chance(0.55)) {
      for (let i = random.below(400); i > 0; i--, value++) {
        const key = Math.abs(start + i * stride) + random.pick([0, 0, 0, 2 ** 40]);
        const { root, removed } = await tree().set(clone.root, key, valueOf(value));
        assert.deepEqual(removed, clone.model.has(key) ? valueOf(clone.model.get(key)) : Buffer.alloc(0));
        hold(1)(valueOf(value));
        hold(-1)(removed);
        clone.root = root;
        clone.model.set(key, value);
        await store.transactions.blocks.makeRoom();
      }
    } else {
      const end = start + random.pick([20, 900, 2 ** 41]);
      const keys = [...clone.model.keys()].filter((key) => key >= start && key < end).sort((a, b) => a - b);
      while (keys.length > 0) {
        const { root, removed } = await tree().remove(clone.root, keys[0], end);
        const gone = keys.splice(0, removed.length / VALUE_BYTES);
        assert.deepEqual(removed, Buffer.concat(gone.map((key) => valueOf(clone.model.get(key)))));
        hold(-1)(removed);
        clone.root = root;
        for (const key of gone) clone.model.delete(key);
        await store.transactions.blocks.makeRoom();
      }
    }
    if (random.chance(0.25)) {
      store.transactions.counts.add(clone.root, 1);
      clones.push({ root: clone.root, model: new Map(clone.model) });
    }
    if (clones.length > 4) await tree().destroy(clones.splice(random.below(5), 1)[0].root);
    if (random.chance(0.3)) await store.commit(random.chance(0.5));
    assert(store.transactions.blocks.cachedBlocks <= CACHE + 8);
    let depth = 1;
    for (let node = await tree().node(clones[0].root); !node.isLeaf; depth++) node = await tree().node(node.child(0));
    deepest = Math.max(deepest, depth);
  }
  const census = new Census(12_000, () => {});
  const visitor = { reader: tree() };
  for (const { root, model } of clones) {
    const found = [];
    for await (const [key, value] of tree().entries(root))
      found.push([key, parseInt(value.toString('latin1', 0, 8)) + 0]);
    assert.deepEqual(
      found,
      [...model].map(([key, value]) => [key, value + 0]).sort(([a], [b]) => a - b),
    );
    await census.walk(root, visitor, (_, damage) => assert.fail(damage));
  }
  assert.deepEqual(census.underfull, []);
  for (const { root } of clones) await tree().destroy(root);
  await store.commit();
  assert.equal(store.transactions.counts.allocated, 4, 'the superblock, the index, a bitmap and the overflow root');
  assert.deepEqual([...holders.values()].filter(Boolean), []);
  return deepest;
}

for (const [tier, some] of seedsByTier({ quick: 1, full: 6 }))
  test(`${tier}B-trees that share subtrees behave as separate maps, and leak nothing`, async (t) => {
    const depths = [];
    for (const seed of some) await t.notThrowsAsync(async () => depths.push(await treeRun(seed)), `SEED=${seed}`);
    if (tier === FULL) t.true(depths.includes(3));
  });

test('the metadata space map keeps large counts, across several bitmaps and growth', async (t) => {
  const random = new Random(1);
  const store = new Store(40_000);
  const blocks = Array.from({ length: 35_000 }, () => store.transactions.counts.allocate());
  for (let round = 0; round < 5; round++) {
    for (let i = 0; i < 1500; i++)
      store.transactions.counts.set(blocks[random.below(1200) * 29], random.pick([1, 2, 3, 70_000]));
    await store.commit(round % 2);
  }
  const { counts } = store.transactions;
  for (const block of blocks) counts.set(block, 0);
  const before = counts.available;
  t.true(before < 5000, 'what was freed waits for the commit');
  await store.commit();
  t.is(counts.allocated, 6);
  for (let left = counts.available; left > 0; left--) counts.allocate();
  t.throws(() => counts.allocate(), { code: 'ENOSPC' });
});

test('a disk space map counts as an array does, and offers no block before the commit that freed it', async (t) => {
  for (const seed of seeds(4)) {
    const random = new Random(seed);
    const store = new Store(256);
    let map = DiskSpaceMap.create(store.transactions);
    const model = [];
    let committed = [];
    for (let round = 0; round < 12; round++) {
      if (round % 4 === 0) await map.grow(model.push(...new Array(random.pick([300, 16_320, 17_000])).fill(0)));
      const offered = new Set();
      for (let i = 0; i < 2500; i++) {
        let block = random.below(Math.min(model.length, 700)) * random.pick([1, Math.floor(model.length / 700)]);
        if (random.chance(0.2)) {
          block = await map.findFree(() => false);
          if (block === undefined) continue;
          assert(model[block] === 0 && !committed[block] && !offered.has(block), `SEED=${seed}: block ${block}`);
          offered.add(block);
        }
        const change = model[block] > 0 && random.chance(0.45) ? -1 : 1;
        assert.equal(await map.add(block, change), (model[block] += change));
        await store.transactions.blocks.makeRoom();
      }
      const root = await map.save();
      await store.commit(round % 2);
      map.settle();
      committed = [...model];
      if (round % 2) map = await DiskSpaceMap.open(store.transactions, root);
      t.is(map.allocated, model.filter(Boolean).length);
    }
    t.true(Math.max(...model) > 3);
    for (const [block, count] of model.entries()) assert.equal(await map.get(block), count);
    let free = 0;
    while ((await map.findFree(() => false)) !== undefined) free++;
    t.is(free, model.length - map.allocated);
  }
});

const PLAIN = { name: 'plain block', salt: 1 };

test('a commit writes its superblock only once all else is durable, and flushes that too', async (t) => {
  const seen = [];
  const write = async (offset) => void seen.push(offset / 4096);
  const blocks = new BlockManager({ size: 4 * 4096, write, flush: async () => void seen.push('flush') });
  for (const number of [1, 3]) blocks.change(new Block(number, PLAIN));
  await blocks.commit(new Block(0, PLAIN));
  t.deepEqual(seen, [1, 3, 'flush', 0, 'flush']);
});

test('a block is refused if a bit of it has flipped, or if it lies in the place of another', async (t) => {
  const bytes = Buffer.concat([0, 0, 2].map((number) => new Block(number, PLAIN).sealed()));
  bytes[2 * 4096 + 100] ^= 1;
  const blocks = new BlockManager(memoryDevice(bytes));
  await blocks.read(0, PLAIN);
  for (const number of [1, 2]) await t.throwsAsync(blocks.read(number, PLAIN), { code: 'EILSEQ' });
});
