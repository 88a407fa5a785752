// The one table behind parsing, defaults, validation, help and docs/keywords.md. Rows are in the order that Linux prints.
import * as value from './values.js';
import { features, hardwareHandler, pathSelector } from './table-values.js';
import { anyText, INT_MAX, integer, oneOf, pluginName, type ValueType, yesNo } from './values.js';

/** A kind of section. `list` is the blacklist or its exceptions, and `listed` a device in either. */
export type Scope =
  | 'file'
  | 'defaults'
  | 'list'
  | 'listed'
  | 'devices'
  | 'device'
  | 'overrides'
  | 'protocol'
  | 'multipaths'
  | 'multipath';

export const SECTIONS: Partial<Record<Scope, Record<string, Scope>>> = {
  file: {
    defaults: 'defaults',
    blacklist: 'list',
    blacklist_exceptions: 'list',
    devices: 'devices',
    overrides: 'overrides',
    multipaths: 'multipaths',
  },
  list: { device: 'listed' },
  devices: { device: 'device' },
  overrides: { protocol: 'protocol' },
  multipaths: { multipath: 'multipath' },
};

export interface Keyword {
  name: string;
  scopes: Scope[];
  type: ValueType;
  /** What it does here. */
  help: string;
  default?: string;
  /** It is another name for this keyword. */
  sameAs?: string;
  /** Linux dropped it; this says what to use there instead. */
  retired?: string;
  /** It is accepted, and changes nothing here. */
  noEffect?: true | undefined;
  /** 0 means that it is not set. */
  zeroUnsets?: true;
}

const SCOPE_LETTERS: Record<string, Scope> = {
  D: 'defaults',
  H: 'device',
  O: 'overrides',
  M: 'multipath',
  P: 'protocol',
  L: 'list',
  E: 'listed',
};

function row(
  name: string,
  letters: string,
  type: ValueType,
  fallback: string | undefined,
  help: string,
  more: Partial<Keyword> = {},
): Keyword {
  return { name, scopes: [...letters].map((letter) => SCOPE_LETTERS[letter]!), type, help, default: fallback, ...more };
}

function inert(
  name: string,
  letters: string,
  type: ValueType,
  fallback: string | undefined,
  help: string,
  more: Partial<Keyword> = {},
): Keyword {
  return row(name, letters, type, fallback, help, { noEffect: true, ...more });
}

const none = undefined;
const zeroUnsets = { zeroUnsets: true } as const;
const count = integer(0, INT_MAX);
const noOrCount = integer(1, INT_MAX, ['no'], 'no');
const offOrSeconds = integer(1, INT_MAX, ['off'], '0');
const switchSpellings = { yes: 'on', 1: 'on', no: 'off', 0: 'off' };
const checker = pluginName('path checker', [
  'tur',
  'directio',
  'readsector0',
  'none',
  'emc_clariion',
  'hp_sw',
  'rdac',
  'cciss_tur',
]);
const prioritizer = pluginName('prioritizer', [
  ...['const', 'random', 'weightedpath', 'path_latency', 'alua', 'sysfs', 'none'],
  ...['emc', 'ontap', 'rdac', 'hp_sw', 'hds', 'ana', 'datacore', 'iet'],
]);
const POLICIES = ['failover', 'multibus', 'group_by_serial', 'group_by_prio', 'group_by_node_name', 'group_by_tpg'];
const PROTOCOLS = [
  ...['fcp', 'spi', 'ssa', 'sbp', 'srp', 'iscsi', 'sas', 'adt', 'ata', 'usb', 'unspec'].map((name) => `scsi:${name}`),
  ...['pcie', 'rdma', 'fc', 'tcp', 'loop', 'unspec'].map((name) => `nvme:${name}`),
  ...['ccw', 'cciss', 'undef'],
];

export const KEYWORDS: readonly Keyword[] = [
  row('devnode', 'L', value.listPattern, none, "Matches a path's name."),
  row('wwid', 'L', value.listPattern, none, "Matches a path's WWID."),
  inert('property', 'L', value.listPattern, none, 'Matches the name of a udev property.'),
  row(
    'protocol',
    'L',
    value.listPattern,
    none,
    'Matches the protocol: scsi:iscsi, nvme:tcp, or scsi:unspec for NBD, Ceph and files.',
  ),
  row('vendor', 'E', value.listPattern, none, 'Matches the vendor.'),
  row('product', 'E', value.listPattern, none, 'Matches the product.'),
  row('vendor', 'H', value.devicePattern, none, 'The vendors that the entry is for. Required.'),
  row('product', 'H', value.devicePattern, none, 'The products that the entry is for. Required.'),
  row('revision', 'H', value.devicePattern, none, 'The revisions that the entry is for.'),
  row('product_blacklist', 'H', value.devicePattern, none, 'Blacklists these products of the vendor.'),
  row('wwid', 'M', anyText, none, 'The exact WWID that the entry is for. Required.'),
  row('alias', 'M', value.nameWithoutSlash, none, "The map's name."),
  row('type', 'P', oneOf(PROTOCOLS), none, 'The protocol that the entry is for. Required.'),
  row(
    'verbosity',
    'D',
    integer(0, 4),
    '2',
    'How much the daemon logs: warnings from 1, events from 2, details from 3.',
  ),
  row(
    'polling_interval',
    'D',
    value.pollingInterval,
    '5',
    'Seconds between checks of a path that has just failed or come back.',
  ),
  row(
    'max_polling_interval',
    'D',
    value.maxPollingInterval,
    '20',
    'The interval of a healthy path doubles up to this. Unset, it is four polling intervals.',
  ),
  row('reassign_maps', 'D', yesNo, 'no', 'Points the tables that use a path directly at its new map.'),
  inert('multipath_dir', 'D', anyText, none, 'The folder of plug-ins.', { retired: 'remove it' }),
  inert('udev_dir', 'D', anyText, none, 'The folder of device nodes.', { retired: 'remove it' }),
  row('path_selector', 'DHOM', pathSelector, 'service-time 0', 'How a group shares requests among its paths.'),
  row('selector', 'DHOM', pathSelector, none, 'The old name of path_selector.', {
    sameAs: 'path_selector',
    retired: 'write path_selector',
  }),
  row('path_grouping_policy', 'DHOM', oneOf(POLICIES), 'failover', 'Which paths form a priority group.'),
  inert('uid_attrs', 'D', anyText, none, 'The udev attribute of the WWID, by kind of device.'),
  inert('uid_attribute', 'DHO', anyText, 'ID_SERIAL', 'The udev attribute of the WWID.'),
  row(
    'getuid_callout',
    'DHO',
    anyText,
    none,
    'A command that prints the WWID of a path that neither states nor reports one.',
    { retired: 'use uid_attribute' },
  ),
  row('prio', 'DHOM', prioritizer, 'const', 'What gives a path its priority.'),
  row('prio_callout', 'DHOM', anyText, none, "A command that prints a path's priority, or none.", {
    retired: 'use prio',
  }),
  row(
    'prio_args',
    'DHOM',
    anyText,
    '',
    'For weightedpath: devname, hbtl, serial or wwn, then pairs of expression and priority. For path_latency: io_num=N base_num=N. For alua: exclusive_pref_bit. For datacore: preferredsds=NAME. For iet: preferredip=ADDRESS.',
  ),
  row('features', 'DHOM', features, '0', 'Features of the multipath table line.'),
  row('hardware_handler', 'H', hardwareHandler, none, 'Asks the array to serve a group before it is used.'),
  row('path_checker', 'DHO', checker, 'tur', 'How a path is checked.'),
  row('checker', 'DHO', checker, none, 'Another name of path_checker.', { sameAs: 'path_checker' }),
  row('alias_prefix', 'DHO', value.nameWithoutSlash, 'mpath', 'What user-friendly names begin with.'),
  row(
    'failback',
    'DHOM',
    integer(0, INT_MAX, ['manual', 'immediate', 'followover']),
    'manual',
    'When to return to a better group; a number is seconds.',
    zeroUnsets,
  ),
  row(
    'rr_min_io',
    'DHOM',
    count,
    '1000',
    'Requests sent down a path before the next is chosen, in a map with "queue_mode bio".',
    zeroUnsets,
  ),
  row('rr_min_io_rq', 'DHOM', count, '1', 'The same, in any other map.', zeroUnsets),
  inert(
    'max_fds',
    'D',
    integer(0, INT_MAX, ['max']),
    'max',
    "The kernel's limit of open files. Node raises it as far as it may.",
  ),
  row(
    'rr_weight',
    'DHOM',
    oneOf(['uniform', 'priorities']),
    'uniform',
    "With priorities, a path's repeat count is multiplied by its priority.",
  ),
  row(
    'no_path_retry',
    'DHOM',
    integer(1, INT_MAX, ['fail', 'queue'], 'fail'),
    none,
    'With no path left: fail requests, queue them for ever, or queue them for so many polling intervals.',
  ),
  row(
    'queue_without_daemon',
    'D',
    yesNo,
    'no',
    'With yes, a daemon that is stopping gives queued requests 10 seconds to find a path.',
  ),
  row(
    'checker_timeout',
    'D',
    count,
    none,
    "Seconds that a check or a callout may take. Unset, it is the path's timeout.",
    zeroUnsets,
  ),
  inert('allow_usb_devices', 'D', yesNo, 'no', "Admits the kernel's USB disks."),
  inert('pg_timeout', 'DHM', anyText, none, 'A timeout that no kernel implemented.', { retired: 'remove it' }),
  row(
    'flush_on_last_del',
    'DHOM',
    oneOf(['yes', 'no', 'always', 'unused', 'never'], { 1: 'yes', 0: 'no' }),
    'no',
    'With yes or always, a map stops queueing when its last path is deleted.',
  ),
  row(
    'user_friendly_names',
    'DHOM',
    yesNo,
    'no',
    'Names maps mpatha, mpathb and so on, and keeps the names in the bindings file.',
  ),
  inert('mode', 'DM', value.octalMode, none, 'The mode of the device node.'),
  inert('uid', 'DM', value.ownerId, none, 'The owner of the device node.'),
  inert('gid', 'DM', value.ownerId, none, 'The group of the device node.'),
  row(
    'fast_io_fail_tmo',
    'DHOP',
    offOrSeconds,
    '5',
    'Seconds without an answer before a path fails, unless stack.ini gives it a timeout. off is 30, and 0 is 1.',
  ),
  row(
    'dev_loss_tmo',
    'DHOP',
    value.lossTimeout,
    none,
    'Seconds after which a failed path leaves its map, but never while no_path_retry still queues. It rejoins when it returns.',
    zeroUnsets,
  ),
  inert('eh_deadline', 'DHOP', offOrSeconds, none, "Bounds the kernel's SCSI error handling."),
  inert('max_retries', 'D', integer(1, 5, ['off'], '0'), none, "Retries of the kernel's SCSI layer."),
  row(
    'bindings_file',
    'D',
    value.absolutePath,
    '/etc/multipath/bindings',
    'Where user-friendly names are kept. Unless the file names one that this user can write, it is "bindings" in our folder.',
  ),
  row(
    'wwids_file',
    'D',
    value.absolutePath,
    '/etc/multipath/wwids',
    'Where known WWIDs are kept. Unless the file names one that this user can write, it is "wwids" in our folder.',
  ),
  row(
    'prkeys_file',
    'D',
    value.absolutePath,
    '/etc/multipath/prkeys',
    'Where the keys of "reservation_key file" are kept. Unless the file names one that this user can write, it is "prkeys" in our folder.',
  ),
  row(
    'log_checker_err',
    'D',
    oneOf(['always', 'once']),
    'always',
    'Whether a path that stays down is logged again at each check.',
  ),
  row(
    'reservation_key',
    'DM',
    value.reservationKey,
    none,
    'The key of this host for persistent reservations. A volume on the map reserves the disk with it.',
  ),
  row('all_tg_pt', 'DHO', yesNo, 'no', 'Registers the key on all ports of the array at once.'),
  row(
    'vpd_vendor',
    'H',
    oneOf(['hp3par', 'undef']),
    none,
    "With hp3par, the wildcard %g shows the array's name for the disk.",
  ),
  row(
    'retain_attached_hw_handler',
    'DHO',
    yesNo,
    'yes',
    'Uses the alua handler on disks that report ALUA, whatever hardware_handler says.',
  ),
  row('detect_prio', 'DHO', yesNo, 'yes', 'Uses alua or ana priorities on disks that report them, whatever prio says.'),
  row(
    'detect_checker',
    'DHO',
    yesNo,
    'yes',
    'Uses the tur checker on disks that report ALUA, unless path_checker is rdac.',
  ),
  row('detect_pgpolicy', 'DHO', yesNo, none, 'With yes, groups by priority on disks that use alua priorities.'),
  row('detect_pgpolicy_use_tpg', 'DHO', yesNo, none, 'With yes, detect_pgpolicy groups by target port group instead.'),
  row('force_sync', 'D', yesNo, 'no', 'Runs checks one at a time, so a path that hangs holds up the others.'),
  row('strict_timing', 'D', yesNo, 'no', 'Keeps the seconds between checks from drifting under load.'),
  row(
    'deferred_remove',
    'DHOM',
    yesNo,
    'no',
    'A map that has lost its last path while in use is removed when its last user leaves.',
  ),
  row(
    'partition_delimiter',
    'D',
    value.nameWithoutSlash,
    none,
    'Goes between a map and its partition number. Unset, it is "p" after a digit.',
  ),
  row(
    'config_dir',
    'D',
    anyText,
    none,
    'A folder of *.conf files read after this one, in order of name. Unset, it is multipath/conf.d beside this file; "" is none.',
    { retired: 'put the files in /etc/multipath/conf.d' },
  ),
  row('delay_watch_checks', 'DHOM', noOrCount, 'no', 'Sets san_path_err_forget_rate, and a threshold of 1.'),
  row(
    'delay_wait_checks',
    'DHOM',
    noOrCount,
    'no',
    'Sets san_path_err_recovery_time to so many of the longest polling interval, and a threshold of 1.',
  ),
  row(
    'san_path_err_threshold',
    'DHOM',
    noOrCount,
    'no',
    'A path that fails more often than this is held back. It needs the next two.',
  ),
  row('san_path_err_forget_rate', 'DHOM', noOrCount, 'no', 'One failure is forgotten after this many good checks.'),
  row(
    'san_path_err_recovery_time',
    'DHOM',
    noOrCount,
    'no',
    'Seconds that a path must stay up before it is used again, unless no other is left.',
  ),
  row(
    'marginal_path_err_sample_time',
    'DHOM',
    noOrCount,
    'no',
    'Seconds of test reads on a suspect path. It needs the next three.',
  ),
  row(
    'marginal_path_err_rate_threshold',
    'DHOM',
    noOrCount,
    'no',
    'A path with more errors per thousand reads fails its test.',
  ),
  row(
    'marginal_path_err_recheck_gap_time',
    'DHOM',
    noOrCount,
    'no',
    'Seconds before a path that failed its test is tested again.',
  ),
  row(
    'marginal_path_double_failed_time',
    'DHOM',
    noOrCount,
    'no',
    'Two failures within so many seconds make a path suspect, and hold it back.',
  ),
  inert(
    'find_multipaths',
    'D',
    oneOf(['off', 'on', 'strict', 'greedy', 'smart'], switchSpellings),
    'strict',
    'Which of the disks that udev announces get a map. A section in stack.ini counts as "multipath -a".',
  ),
  row(
    'uxsock_timeout',
    'D',
    count,
    '4000',
    'Milliseconds within which a multipathd command answers, if only with "timeout".',
  ),
  inert('retrigger_tries', 'D', count, '3', 'How often udev is asked again for a WWID.'),
  inert('retrigger_delay', 'D', count, '10', 'Seconds between those requests.'),
  inert('missing_uev_wait_timeout', 'D', count, '30', 'Seconds to wait for udev after making a map.'),
  row('skip_kpartx', 'DHOM', yesNo, 'no', 'Makes no devices for the partitions of a map.'),
  row(
    'purge_disconnected',
    'DHOM',
    yesNo,
    none,
    'A path leaves its map at once when the array no longer shows the disk there.',
  ),
  inert(
    'disable_changed_wwids',
    'D',
    { description: 'yes or no', read: () => ({ value: 'ignored' }) },
    'ignored',
    'Keeps out a path whose WWID changed, which is always done.',
    { retired: 'remove it' },
  ),
  row('remove_retries', 'D', count, '0', 'How often "multipath -f" tries again, a second apart, on a map in use.'),
  row(
    'max_sectors_kb',
    'DHOM',
    count,
    none,
    'The largest read or write down a path, in KiB, in steps of 4.',
    zeroUnsets,
  ),
  row(
    'ghost_delay',
    'DHOM',
    noOrCount,
    'no',
    'Seconds that a new map waits for an active path before it uses one on standby.',
  ),
  row(
    'auto_resize',
    'D',
    oneOf(['never', 'grow_only', 'grow_shrink']),
    none,
    'With grow_only or grow_shrink, a map grows once its paths have. A disk that has shrunk is always refused.',
  ),
  inert(
    'find_multipaths_timeout',
    'D',
    integer(-INT_MAX - 1, INT_MAX),
    '-10',
    'Seconds that udev waits for a second path.',
    zeroUnsets,
  ),
  inert('enable_foreign', 'D', anyText, 'NONE', "Lists the kernel's own NVMe multipath devices."),
  row(
    'marginal_pathgroups',
    'D',
    oneOf(['off', 'on', 'fpin'], switchSpellings),
    'off',
    'Puts paths that are held back in groups of last resort, in place of failing them.',
  ),
  row(
    'recheck_wwid',
    'DHO',
    yesNo,
    'no',
    'Checks the WWID of a path that returns. For safety, that is done with no too.',
  ),
];

const BY_SCOPE = new Map<Scope, Map<string, Keyword>>();
for (const keyword of KEYWORDS) {
  for (const scope of keyword.scopes)
    BY_SCOPE.set(scope, (BY_SCOPE.get(scope) ?? new Map<string, Keyword>()).set(keyword.name, keyword));
}

export function keywordsIn(scope: Scope): ReadonlyMap<string, Keyword> {
  return BY_SCOPE.get(scope) ?? new Map();
}

export function sectionIn(scope: Scope, name: string): Scope | undefined {
  const sections = SECTIONS[scope] ?? {};
  return Object.hasOwn(sections, name) ? sections[name] : undefined;
}

export const SCOPE_NAMES: Record<Scope, string> = {
  file: 'the top level',
  defaults: 'defaults',
  list: 'blacklist, blacklist_exceptions',
  listed: 'blacklist/device',
  devices: 'devices',
  device: 'devices/device',
  overrides: 'overrides',
  protocol: 'overrides/protocol',
  multipaths: 'multipaths',
  multipath: 'multipaths/multipath',
};
