// What is remembered of one disk, member or table must not be taken for another's.
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const uri = (name) => `nbd://gateway/${name}`;
const ARRAY = `0 2048 raid raid1 1 0 2 ${uri('m')} /dev/mapper/leg ${uri('n')} ${uri('b')}`;

function addDisks(rig, blocks) {
  for (const [name, count] of Object.entries(blocks)) rig.machine.addStorage(name, count * BLOCK, [name]);
  return (name) => rig.machine.storage[name].disk.bytes;
}

async function fill(rig, name, text, count = 20) {
  const device = rig.mapper.named(name);
  for (let block = 0; block < count; block++) {
    await device.write(block * BLOCK, blockOf(`${text} ${block}`));
    await device.flush();
  }
}

const unwell = (rig) =>
  rig.machine.life.stack.status().items.flatMap(({ name, well, cause }) => (well ? [] : `${name}: ${cause}`));

async function makeArray(rig) {
  await rig.dm.create('leg', `0 2048 linear ${uri('a')} 0`);
  await rig.dm.create('top', ARRAY);
  await rig.until('it is in sync', () => rig.mapper.named('top').live.targets[0].status().includes('AA 2048/2048'));
  await fill(rig, 'top', 'old');
}

for (const isRunning of [true, false]) {
  const title = `accept of a ${isRunning ? 'running' : 'waiting'} table rebuilds a member on the same disk`;
  rigTest(title, async (t, rig) => {
    const { machine } = rig;
    const bytesOf = addDisks(rig, { a: 512, b: 256, m: 64, n: 65 });
    await rig.dm.create('scratch', `0 2048 linear ${uri('a')} 2048`);
    await makeArray(rig);
    await rig.clock.sleep(8000);
    await (isRunning ? machine.gateways.a.kill() : machine.stop());
    bytesOf('a').fill(0);
    await (isRunning ? machine.gateways.a.revive() : rig.start());
    await rig.clock.sleep(5000);
    await machine.life.stack.accept('scratch');
    await rig.clock.sleep(15_000);
    for (const name of ['top', 'leg']) t.is(await textAt(rig.mapper.named(name), BLOCK), 'old 1');
  });
}

for (const isAway of [true, false]) {
  const title = `a restored folder starts no array whose newer member is ${isAway ? 'away' : 'rewritten'}`;
  rigTest(title, async (t, rig) => {
    const { machine } = rig;
    const cut = (...names) => Promise.all(names.map((name) => machine.gateways[name].kill()));
    addDisks(rig, { a: 257, b: 256, m: 64, n: 65 });
    await rig.dm.create('top', `0 2048 raid raid1 1 0 2 - ${uri('a')} - ${uri('b')}`);
    await rig.clock.sleep(3000);
    await fill(rig, 'top', 'old');
    await machine.stop();
    const backup = new Map(machine.stateDisk.files);
    await cut('a');
    await rig.start();
    await rig.until('it starts with one member', () => rig.mapper.named('top'));
    await fill(rig, 'top', 'new');
    await machine.stop();
    machine.gateways.a.revive();
    if (isAway) await cut('b');
    machine.stateDisk.replace(backup, 'restored');
    await rig.start();
    await rig.clock.sleep(10_000);
    t.is(rig.mapper.named('top'), undefined);
    const { next } = machine.life.stack.status().items.find(({ name }) => name === 'top');
    t.notRegex(next, /accept/);
    if (isAway) return;
    t.regex(next, /newest first/);
    await rig.dm.remove('top');
    await rig.dm.create('top', `0 2048 raid raid1 1 0 2 - ${uri('b')} - ${uri('a')}`);
    await rig.clock.sleep(3000);
    t.is(await textAt(rig.mapper.named('top'), BLOCK), 'new 1');
  });
}

rigTest('a clone that another program has edited is not taken for its sibling', async (t, rig) => {
  const bytesOf = addDisks(rig, { a: 256, b: 256 });
  for (const name of ['a', 'b']) {
    bytesOf(name).fill('golden');
    await rig.dm.create(name, `0 2048 linear ${uri(name)} 0`);
  }
  for (const block of [20, 30, 40]) {
    await rig.mapper.named('a').write(block * BLOCK, blockOf('ours'));
    await rig.mapper.named('a').flush();
  }
  await rig.machine.stop();
  blockOf('theirs').copy(bytesOf('a'), 30 * BLOCK);
  await rig.start();
  t.deepEqual(unwell(rig), []);
});

rigTest('[full] the legs of a mirror that another host has used are not taken for each other', async (t, rig) => {
  const table = `0 2048 raid raid1 1 0 2 ${['m', 'a', 'n', 'b'].map(uri).join(' ')}`;
  const scatter = async ({ mapper }, count) => {
    for (let i = 0; i < count; i++) {
      const block = Math.floor(rig.machine.random.next() * 256);
      await mapper.named('top').write(block * BLOCK, blockOf(`value ${rig.machine.newValue()}`));
      await mapper.named('top').flush();
    }
  };
  addDisks(rig, { a: 256, b: 256, m: 64, n: 65 });
  await rig.dm.create('top', table);
  await rig.clock.sleep(3000);
  const other = await rig.neighbour();
  for (let round = 0; round < 4; round++) {
    await scatter(rig, 150);
    await rig.machine.stop();
    await (round === 0 ? other.dm.create('top', table) : other.start());
    await scatter(other, 50);
    await other.machine.stop();
    await rig.start();
    t.deepEqual(unwell(rig), []);
  }
});

rigTest('swapped members of a sparse array are refused, also after another writer', async (t, rig) => {
  const bytesOf = addDisks(rig, { a: 256, b: 256, c: 256, m: 64, n: 64, o: 64 });
  await rig.dm.create('top', `0 2048 raid raid5_ls 1 8 3 ${[...'manboc'].map(uri).join(' ')}`);
  await rig.clock.sleep(3000);
  for (let block = 0; block < 200; block += 5) {
    await rig.mapper.named('top').write(block * BLOCK, blockOf(`ours ${block}`));
    await rig.mapper.named('top').flush();
  }
  await rig.machine.stop();
  for (const name of 'abc') blockOf('theirs').copy(bytesOf(name));
  const first = Buffer.from(bytesOf('a'));
  bytesOf('b').copy(bytesOf('a'));
  first.copy(bytesOf('b'));
  await rig.start();
  await rig.clock.sleep(6000);
  t.is(rig.mapper.named('top'), undefined);
});

rigTest('doing as status says after a restore keeps the newer member of an array', async (t, rig) => {
  const { machine } = rig;
  const parts = { m: 64, a: 256, n: 65, b: 257 };
  const table = `0 2048 raid raid1 1 0 2 ${[...'manb'].map((name) => `/dev/mapper/${name}`).join(' ')}`;
  const make = (name) => rig.dm.create(name, name === 'top' ? table : `0 ${parts[name] * 8} linear ${uri(name)} 0`);
  addDisks(rig, parts);
  for (const name of [...'manb', 'top']) await make(name);
  await rig.clock.sleep(3000);
  await fill(rig, 'top', 'old');
  await machine.stop();
  const backup = new Map(machine.stateDisk.files);
  for (const name of 'ma') await machine.gateways[name].kill();
  await rig.start();
  await rig.until('it starts with one member', () => rig.mapper.named('top'));
  await fill(rig, 'top', 'new');
  await machine.stop();
  for (const name of 'ma') machine.gateways[name].revive();
  machine.stateDisk.replace(backup, 'restored');
  await rig.start();
  for (const name of ['n', 'b', 'top']) {
    await rig.clock.sleep(5000);
    t.regex(machine.life.stack.status().items.find((item) => item.name === name).next, /remove.*make it anew/);
    await rig.dm.remove(name);
    await make(name);
  }
  t.is(await textAt(rig.mapper.named('top'), BLOCK), 'new 1');
});

rigTest('[full] accept of a map that is newer than a restored folder does not have it rebuilt', async (t, rig) => {
  const { machine } = rig;
  addDisks(rig, { a: 256, b: 257 });
  await machine.stop();
  machine.ini = ['a', 'b'].map((name) => `[path.sd${name}]\nuri = ${uri(name)}\nwwid = ${name}\n`).join('');
  const tableOf = (...legs) => `0 2048 raid raid1 1 0 2 ${legs.map((leg) => `- /dev/mapper/${leg}`).join(' ')}`;
  await rig.start();
  await rig.dm.create('top', tableOf('a', 'b'));
  await rig.clock.sleep(3000);
  await fill(rig, 'top', 'old');
  await machine.stop();
  const backup = new Map(machine.stateDisk.files);
  await machine.gateways.a.kill();
  await rig.start();
  await rig.until('it starts with one member', () => rig.mapper.named('top'));
  await fill(rig, 'top', 'new');
  await machine.stop();
  rig.revive();
  machine.stateDisk.replace(backup, 'restored');
  await rig.start();
  await rig.clock.sleep(5000);
  await machine.life.stack.accept('sdb');
  await rig.clock.sleep(5000);
  t.regex(machine.life.stack.status().items.find(({ name }) => name === 'top').next, /remove.*newest first/);
  await rig.dm.remove('top');
  await rig.dm.create('top', tableOf('b', 'a'));
  await rig.clock.sleep(3000);
  t.is(await textAt(rig.mapper.named('top'), BLOCK), 'new 1');
});

for (const hasWwid of [true, false]) {
  const outcome = hasWwid ? 'comes back' : 'waits for an accept, as a swapped one would';
  rigTest(
    `a disk ${hasWwid ? 'with' : 'without'} a WWID that was overwritten through another URI ${outcome}`,
    async (t, rig) => {
      const { machine } = rig;
      machine.addStorage('disk', 512 * BLOCK, ['a', 'b'], hasWwid).disk.isBlank = true;
      for (const name of ['a', 'b']) await rig.dm.create(name, `0 1024 linear ${uri(name)} 0`);
      for (const name of ['a', 'b']) {
        await fill(rig, name, `through ${name}`);
        await rig.clock.sleep(6000);
      }
      await machine.kill();
      await rig.start();
      t.is(unwell(rig).length, hasWwid ? 0 : 1);
      if (!hasWwid) await machine.life.stack.accept('a');
      await rig.until('it is back', () => rig.mapper.named('a'));
      t.is(await textAt(rig.mapper.named('a'), BLOCK), 'through b 1');
    },
  );
}

for (const isBlank of [true, false])
  rigTest(
    `a new path of a blank map with no other is ${isBlank ? 'taken' : 'refused if it shows data'}`,
    async (t, rig) => {
      const { machine } = rig;
      const { disk } = machine.addStorage('disk', 512 * BLOCK, ['sda', 'sdb']);
      disk.isBlank = true;
      const addPath = async (name) => {
        machine.ini += `[path.${name}]\nuri = ${uri(name)}\nwwid = lun0\n`;
        const { applied } = await machine.life.stack.reconfigure(false);
        await applied;
        await rig.clock.sleep(8000);
      };
      await addPath('sda');
      await machine.gateways.sda.kill();
      if (!isBlank) disk.bytes.set(blockOf('theirs'));
      await addPath('sdb');
      t.is(
        unwell(rig).some((line) => line.startsWith('sdb')),
        !isBlank,
      );
      if (!isBlank) await machine.life.stack.accept('sdb');
      await rig.until('the path is in use', () => !unwell(rig).some((line) => line.startsWith('sdb')));
      t.is(await textAt(rig.mapper.named('lun0'), 0), isBlank ? 'zeros' : 'theirs');
    },
  );
