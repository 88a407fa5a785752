// Failures that must not be taken for an answer, and the rule that asks for a reason wherever one is dropped.
import test from 'ava';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import files from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DirectDisks } from '../dist/control/stack/reconciler/direct-disks.js';
import { volumeOn } from '../dist/control/state/recognition.js';
import { listAttachments, renameAttachment, saveAttachment } from '../dist/control/system/site/attachments.js';
import { homeFolder } from '../dist/control/system/site/folder.js';
import { asOnlyWriter } from '../dist/core/formats/ownership/only-writer.js';
import { Outage } from '../dist/core/runtime/errors.js';
import { droppedErrors } from '../scripts/dropped-errors.js';
import { SimulatedDisk } from './simulation/disk.js';
import { createWorld } from './simulation/world.js';
import { fullTest } from './support/test-with.js';

const AWAY = { instanceOf: Outage };
const away = () => Promise.reject(new Outage('no path'));

function socketFolder(t) {
  const sockets = mkdtempSync(join(tmpdir(), 'dmstack-'));
  t.teardown(() => rmSync(sockets, { recursive: true, force: true }));
  return homeFolder(sockets);
}

fullTest('ESLint refuses an error that is dropped with no reason', async (t) => {
  const { Linter } = await import('eslint');
  const config = { plugins: { ours: { rules: { droppedErrors } } }, rules: { 'ours/droppedErrors': 'error' } };
  const breaches = (code) => new Linter().verify(code, config).map(({ ruleId }) => ruleId);
  for (const code of [
    'work.catch(ignore);',
    'work.catch(() => {});',
    'work.catch(() => undefined);',
    'work.catch(() => []);',
    'work.then(use, ignore);',
    'await Promise.allSettled(work);',
    'try { work(); } catch {}',
    'const work = () => { try { return read(); } catch { return false; } };',
  ]) {
    t.deepEqual(breaches(code), ['ours/droppedErrors'], code);
    t.deepEqual(breaches(`other(); // About that.\n${code}`), ['ours/droppedErrors'], code);
    t.deepEqual(breaches(`${code} // Why.`), [], code);
  }
  for (const code of [
    '// Why.\nif (isDue) work.catch(ignore);',
    'work.catch(savedLater);',
    'work.catch((error) => warn(error));',
    'use(await Promise.allSettled(work));',
  ])
    t.deepEqual(breaches(code), [], code);
});

test('a tool does not work without its lease because a path was away for one read', async (t) => {
  const world = createWorld(1);
  const disk = new SimulatedDisk(world, 1024 * 1024);
  disk.read = () => {
    delete disk.read;
    return away();
  };
  await t.throwsAsync(world.clock.run(asOnlyWriter(disk, world.environment, async () => 'worked')), AWAY);
});

test('a disk that is away is not taken for one with no volume', async (t) => {
  await t.throwsAsync(volumeOn({ size: 64 * 1024 * 1024, read: away }), AWAY);
});

test('a second path that could not be compared is compared after the next flush', async (t) => {
  const reasons = [];
  const link = { isConnected: true, generation: 1, abandon: (reason) => reasons.push(reason) };
  const use = { link, followed: { look: away } };
  await t.throwsAsync(DirectDisks.prototype.prove(use), AWAY);
  use.followed.look = async () => [{ shows: 'zeros' }];
  await DirectDisks.prototype.prove(use);
  t.deepEqual(reasons, ['it lacks what another path has written']);
});

test.serial('a device does not count as detached for want of a descriptor', async (t) => {
  const folder = socketFolder(t);
  await saveAttachment(folder, { name: 'data', node: '/dev/loop7' });
  const { open } = files;
  files.open = () => Promise.reject(Object.assign(new Error('too many open files'), { code: 'EMFILE' }));
  syncBuiltinESMExports();
  t.teardown(() => {
    files.open = open;
    syncBuiltinESMExports();
  });
  await t.throwsAsync(listAttachments(folder), { code: 'EMFILE' });
});

test('the new name of an attached device stays due until it is saved', async (t) => {
  const folder = homeFolder(join(socketFolder(t).sockets, 'later'));
  writeFileSync(folder.sockets, 'in the way');
  const attachment = { name: 'old', node: '/dev/loop7' };
  await t.throwsAsync(renameAttachment(folder, attachment, 'new'), { message: /cannot write/ });
  t.is(attachment.name, 'old');
  rmSync(folder.sockets);
  mkdirSync(folder.sockets);
  await renameAttachment(folder, attachment, 'new');
  t.like(await listAttachments(folder), [{ name: 'new' }]);
});
