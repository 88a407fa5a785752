import test from 'ava';
import { Hash } from '../../../dist/core/formats/integrity/index.js';
import { PARITY_TYPES, ParityLayout, recoverCells, weightedSum } from '../../../dist/core/formats/raid/index.js';
import { portableWeightedSum } from '../../../dist/core/formats/raid/parity.js';
import { createWorld } from '../../simulation/world.js';
import { seedsByTier } from '../../support/tiers.js';

for (const [tier, some] of seedsByTier({ quick: 10, full: 60 }))
  test(`${tier}the addon and the portable path compute the same parity`, (t) => {
    for (const seed of some) {
      const { random } = createWorld(seed);
      const length = random.pick([512, 1536, 65_536]);
      const sources = Array.from({ length: 1 + random.below(random.pick([4, 253])) }, () => random.bytes(length));
      const weights = Uint8Array.from(sources, () => random.pick([0, 1, random.below(256)]));
      const one = random.bytes(length);
      const other = random.bytes(length);
      weightedSum(sources, weights, one);
      portableWeightedSum(sources, weights, other);
      t.true(one.equals(other), `SEED=${seed}`);
    }
  });

test('any two cells of a raid6 row come back, in every layout', (t) => {
  const { random } = createWorld(1);
  for (const type of Object.values(PARITY_TYPES).filter(({ level }) => level === 6))
    for (let row = 0; row < 5; row++) {
      const { weights } = new ParityLayout(type, 5, 512).rowAt(512 * row);
      const data = [0, 1, 2].map(() => random.bytes(512));
      const parities = weights.map(() => Buffer.alloc(512));
      parities.forEach((parity, i) => weightedSum(data, weights[i], parity));
      for (let one = 0; one < 5; one++)
        for (let other = one + 1; other < 5; other++) {
          const cells = [...data, ...parities].map((cell, i) =>
            Buffer.from(i === one || i === other ? cell.map(() => 9) : cell),
          );
          recoverCells(cells, weights.at(-1), [one, other]);
          t.true(Buffer.concat(cells.slice(0, 3)).equals(Buffer.concat(data)));
        }
    }
});

test('the addon and the portable path compute the same tags', (t) => {
  const { random } = createWorld(1);
  for (const name of ['crc32c', 'crc32', 'sha1', 'sha256', 'hmac(sha256)', 'hmac(sha512)'])
    for (const [block, count, saltBytes, keyBytes] of [
      [512, 1, 0, 1],
      [512, 7, 16, 200],
      [4096, 33, 0, 64],
    ]) {
      const hash = new Hash({ name, key: name.startsWith('hmac') ? random.bytes(keyBytes) : undefined });
      const args = [random.bytes(saltBytes), block * random.below(2 ** 36), block, random.bytes(block * count)];
      t.true(hash.ofBlocks(...args).equals(hash.ofBlocksPortably(...args)), name);
    }
});
