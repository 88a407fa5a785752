// Runs the `sh` blocks of the manual, as a reader who pastes them would.
import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { TARGET_TYPES } from '../../dist/core/targets/index.js';
import { blocksOf, paste, read, ROOT, sitesOf } from '../support/manual.js';
import { nodeTest } from '../support/shell.js';
import { eventually, hasFuse, start, tempFolder } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

const usesFuse = (block) => block.includes('dmstack mount');
const usesNodes = (block) => /vgcreate/.test(block);

testWith(['qemu-img', 'dmsetup'], 'the commands of the README run', async (t) => {
  const [first, ...rest] = blocksOf('README.md');
  t.regex(first, /^npm start .*\nnpm test /);
  const demo = start('npm', ['start'], {
    cwd: ROOT,
    env: { ...process.env, DMSTACK_DIR: tempFolder(t) },
    detached: true,
  });
  t.teardown(() => {
    process.kill(-demo.pid, 'SIGINT');
    return demo.done;
  });
  await eventually(() => /^ready$/m.test(demo.stdout));
  const printed = await paste(
    t,
    rest.filter((block) => !usesNodes(block)),
  );
  t.regex(printed, /"immediate".*PASS.*sda .*failed.*Received data\/restored@monday/s);
});

testWith(['qemu-io'], 'the tutorial runs', async (t) => {
  t.regex(await paste(t, blocksOf('docs/tutorial.md')), /sda \(path\): (down|failed).*head \(253/s);
});

testWith(['qemu-img', 'mke2fs'], 'the example of an import runs', async (t) => {
  t.regex(await paste(t, blocksOf('docs/moving-in.md')), /Would use.*Imported and verified.*identical/s);
});

nodeTest(['qemu-img', 'lvm', 'cryptsetup', 'mke2fs'], 'the examples with LVM and LUKS run', async (t) => {
  const [, folder, , ...onDaemon] = blocksOf('README.md');
  t.regex(await paste(t, [folder, ...onDaemon]), /vg-home/);
  const [setup, ...rest] = blocksOf('docs/recipes.md');
  t.regex(await paste(t, [setup, ...rest.filter(usesNodes)]), /"ci" successfully removed/);
});

testWith(['qemu-io', 'veritysetup', 'openssl'], 'the example of each target runs', async (t) => {
  await paste(t, blocksOf('docs/targets.md'));
  for (const name of TARGET_TYPES.keys()) t.regex(read('docs/targets.md'), new RegExp(`(\`|## )${name}[\`\n]`));
});

testWith(['qemu-io'], 'a mirrored volume outlives the loss of a disk', async (t) => {
  t.regex(await paste(t, blocksOf('docs/redundancy.md')), /pair \(raid\): degraded/);
});

testWith(['qemu-io', 'nbdkit', 'nbdinfo'], 'the examples of a cache, of backups and of a zoned disk run', async (t) => {
  const small = 'test "$(du -k incremental.qcow2 | cut -f 1)" -lt 2048';
  t.regex(await paste(t, [...blocksOf('docs/caching.md'), small]), /cached \(cache\): running/);
});

testWith(['qemu-io', 'mke2fs'], 'twenty clones share a golden image, and one is backed up', async (t) => {
  const output = await paste(t, blocksOf('docs/disks.md'));
  t.is(output.match(/^ +data\/vm\d+ .* data\/golden@v1$/gm).length, 20);
  t.regex(output, /Received data\/backup@monday.*Received data\/backup@tuesday/s);
});

testWith(['qemu-io', 'mke2fs'], 'ten clones share a golden image', async (t) => {
  t.is((await paste(t, blocksOf('docs/thin.md'))).match(/^ *\d+ +\S+ +0 *$/gm).length, 10);
});

testWith(['qemu-io', 'fio'], 'the recipes for QEMU and CI run', async (t) => {
  const blocks = blocksOf('docs/recipes.md').filter((block) => !usesFuse(block) && !usesNodes(block));
  t.regex(await paste(t, blocks), /sda failed\n.*sda active\n/s);
});

(hasFuse ? testWith : (_, title, body) => test.skip(`${title}: skipped, needs /dev/fuse`, body))(
  ['nbdcopy', 'fuse2fs', 'fusermount3', 'mke2fs'],
  'the recipe for a file system runs, and its file is on the volume',
  async (t) => {
    const [setup, ...rest] = blocksOf('docs/recipes.md');
    const readBack = 'nbdcopy "$(uri home)" copy; debugfs -R "cat greeting" copy; dmstack dmsetup remove home';
    t.regex(await paste(t, [setup, ...rest.filter(usesFuse), readBack]), /^hello$/m);
  },
);

const DOCS = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
const PAGES = ['README.md', 'CONTRIBUTING.md', ...DOCS.map((name) => `docs/${name}`)];

test('no two pages share a folder, so a reader can try one after the other', (t) => {
  const sites = PAGES.flatMap((page) => sitesOf(read(page)));
  t.true(sites.length > 5);
  t.deepEqual(sites, [...new Set(sites)]);
});

test('every link of the manual leads to a file and a heading', (t) => {
  for (const page of PAGES) {
    for (const [link, file, anchor] of read(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)) {
      const text = read(file ? join(dirname(page), file) : page);
      const anchors = [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
      t.true(!anchor || anchors.includes(anchor), `${page}: ${link}`);
    }
  }
});
