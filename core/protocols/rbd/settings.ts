// librbd's settings. Those of a pool or an image overrule a client's, so what is in effect is checked after the open.
import { StackError } from '../../runtime/errors.js';

/** For speed, unless the user's file says otherwise. Ceph formats debug messages even when it only keeps them in memory. */
export const DEFAULTS = {
  rbd_disable_zero_copy_writes: 'false',
  rbd_io_scheduler: 'none',
  ...Object.fromEntries(['rbd', 'rados', 'objecter', 'auth', 'throttle'].map((part) => [`debug_${part}`, '0/0'])),
};

/** These overrule the user's file, since safety depends on them. */
export const SETTINGS = {
  rbd_cache: 'false',
  // With these two, a cache that a pool switches on passes every request through.
  rbd_cache_policy: 'writearound',
  rbd_cache_max_dirty: '0',
  rbd_persistent_cache_mode: 'disabled',
  rbd_non_blocking_aio: 'true',
  rbd_blocklist_on_break_lock: 'true',
  // With any other, Ceph 16 cannot break a lock.
  rbd_blocklist_expire_seconds: '0',
  // A write that librados gives up on may still land.
  rados_osd_op_timeout: '0',
};

type Name = keyof typeof SETTINGS;

function firstUnsafe(effective: ReadonlyMap<string, string>): [name: Name, harm: string] | undefined {
  const valueOf = (name: Name): string => (effective.get(name) ?? SETTINGS[name]).trim().toLowerCase();
  const isOn = (name: Name): boolean => !['false', '0'].includes(valueOf(name));
  const differs = (name: Name): boolean => valueOf(name) !== SETTINGS[name];
  const caches = 'librbd would keep data that other hosts cannot see or have changed';
  if (isOn('rbd_cache') && (differs('rbd_cache_policy') || differs('rbd_cache_max_dirty')))
    return ['rbd_cache', caches];
  if (differs('rbd_persistent_cache_mode')) return ['rbd_persistent_cache_mode', caches];
  if (!isOn('rbd_blocklist_on_break_lock')) return ['rbd_blocklist_on_break_lock', 'a takeover would fence nobody'];
  if (!isOn('rbd_non_blocking_aio')) return ['rbd_non_blocking_aio', 'a slow cluster would hold up every device'];
  return undefined;
}

/** `listed` has a line NAME=VALUE for each setting in effect. `image` is its name for the `rbd` tool. */
export function requireSafeSettings(listed: string, image: string): void {
  const lines = listed.split('\n').map((line): [string, string] => {
    const [name = '', value = ''] = line.split('=');
    return [name, value];
  });
  const unsafe = firstUnsafe(new Map(lines));
  if (!unsafe) return;
  const [name, harm] = unsafe;
  throw new StackError(
    'ENOTSUP',
    `its pool or the image overrules ${name}, so ${harm}; run "rbd config image set ${image} ${name} ${SETTINGS[name]}"`,
  );
}
