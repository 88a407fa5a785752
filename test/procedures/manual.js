// The manual's procedures, and a stack of each kind that is suspended from the top and resumed from the bottom.
const path = (name) => `/dev/mapper/${name}`;
const paths = (...names) => names.map(path).join(' ');
const replace = (name, table) => [
  ['load', name, table],
  ['resume', name],
];
const create = (name, table) => [['create', name], ...replace(name, table)];
const carve = (name, disk, sectors, at = 0) => create(name, `0 ${sectors} linear ${path(disk)} ${at}`);
const member = (name, disk) => [...carve(`${name}-meta`, disk, 256), ...carve(`${name}-data`, disk, 2048, 256)];
const pair = (options, ...names) =>
  `0 2048 raid raid1 ${options} 2 ${paths(...names.flatMap((name) => [`${name}-meta`, `${name}-data`]))}`;
const cache = (policy) => `0 2048 cache ${paths('meta', 'fast', 'slow')} 64 1 writeback ${policy} 0`;
const pool = (sectors) => `0 ${sectors} thin-pool ${paths('meta', 'blocks')} 128 0`;

const META = carve('meta', 'd0', 8192);
const SLOW = carve('slow', 'd2', 2048);
const PLAIN = [...SLOW, ...carve('top', 'slow', 2048)];
const ARRAY = [...member('left', 'd0'), ...member('right', 'd1'), ...create('top', pair('1 0', 'left', 'right'))];
const FAST = [...META, ...carve('fast', 'd1', 2048)];
const CACHED = [...FAST, ...SLOW, ...create('top', cache('smq'))];
const THIN = [
  ...META,
  ...carve('blocks', 'd1', 8192),
  ...create('pool', pool(8192)),
  ['message', 'pool', 'create_thin 0'],
  ...create('top', `0 2048 thin ${path('pool')} 0`),
];
const ORIGIN = [...META, ...SLOW, ...create('top', `0 2048 snapshot-origin ${path('slow')}`)];
const SNAPSHOT = [
  ['suspend', 'top'],
  ...create('snap', `0 2048 snapshot ${paths('slow', 'meta')} P 8`),
  ['resume', 'top'],
];

function suspended(setUp) {
  const names = setUp.flatMap(([verb, name]) => (verb === 'create' ? name : []));
  return {
    setUp,
    steps: [...names.toReversed().map((name) => ['suspend', name]), ...names.map((name) => ['resume', name])],
  };
}

export const MANUAL = {
  'replace a member': {
    setUp: [...ARRAY, ['wait', 'top']],
    steps: [
      ...member('spare', 'd2'),
      ...replace('top', pair('3 0 rebuild 1', 'left', 'spare')),
      ['remove', 'right-meta'],
      ['remove', 'right-data'],
      ['wait', 'top'],
      ...replace('left-data', '0 2048 error'),
    ],
  },
  cache: { setUp: PLAIN, steps: [...FAST, ...replace('top', cache('smq'))] },
  uncache: {
    setUp: CACHED,
    steps: [
      ...replace('top', cache('cleaner')),
      ['drain', 'top'],
      ...replace('top', `0 2048 linear ${path('slow')} 0`),
      ['remove', 'fast'],
    ],
  },
  snapshot: { setUp: ORIGIN, steps: SNAPSHOT },
  merge: {
    setUp: [...ORIGIN, ...SNAPSHOT],
    steps: [
      ['suspend', 'top'],
      ['remove', 'snap'],
      ...replace('top', `0 2048 snapshot-merge ${paths('slow', 'meta')} P 8`),
      ['wait', 'top'],
      ...replace('top', `0 2048 linear ${path('slow')} 0`),
    ],
  },
  'grow a pool': {
    setUp: THIN,
    steps: [
      ...replace('blocks', `0 16384 linear ${path('d1')} 0`),
      ...replace('pool', pool(16_384)),
      ...replace('top', `0 4096 thin ${path('pool')} 0`),
    ],
  },
  'snapshot a thin device': {
    setUp: THIN,
    steps: [
      ['suspend', 'top'],
      ['message', 'pool', 'create_snap 1 0'],
      ['resume', 'top'],
      ...create('snap', `0 2048 thin ${path('pool')} 1`),
    ],
  },
  'suspend an array': suspended(ARRAY),
  'suspend a pool': suspended(THIN),
  'suspend a cache': suspended(CACHED),
  'suspend a writecache': suspended([
    ...META,
    ...SLOW,
    ...create('top', `0 2048 writecache s ${paths('slow', 'meta')} 4096 0`),
  ]),
  'suspend a snapshot': suspended([
    ...META,
    ...SLOW,
    ...create('snap', `0 2048 snapshot ${paths('slow', 'meta')} P 8`),
    ...create('top', `0 2048 snapshot-origin ${path('slow')}`),
  ]),
  'suspend an era': suspended([...META, ...SLOW, ...create('top', `0 2048 era ${paths('meta', 'slow')} 64`)]),
  'suspend integrity': suspended([
    ...META,
    ...create('top', `0 2048 integrity ${path('meta')} 0 4 J 1 internal_hash:crc32c`),
  ]),
  'suspend a volume': suspended([
    ...create(
      'slow',
      ['d0', 'd1', 'd2', 'd3'].map((disk, i) => `${i * 32_768} 32768 linear ${path(disk)} 0`).join('\n'),
    ),
    ...create('top', `0 2048 vdo V4 ${path('slow')} 16384 4096 32768 16380`),
  ]),
};
