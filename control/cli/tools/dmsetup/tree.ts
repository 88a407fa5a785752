// `dmsetup ls --tree`.
import type { DeviceInfo } from '../../../ioctl/client/client.js';
import { type DeviceNumber, formatNumber } from '../../../ioctl/codec/header.js';
import { type Invocation, UsageError } from './invocation.js';

const STYLES = [
  'ascii',
  'utf',
  'inverted',
  'notrunc',
  'blkdevname',
  'device',
  'nodevice',
  'active',
  'open',
  'rw',
  'uuid',
];
const ASCII = { branch: '|-', last: '`-', trunk: '|' };
const UTF = { branch: '├─', last: '└─', trunk: '│' };
/** A device that many others share is printed under each, which can multiply without bound. */
const MAX_LINES = 1_000_000;

interface Node {
  number: DeviceNumber;
  info?: DeviceInfo;
  children: Node[];
  isRoot: boolean;
}

async function buildGraph(
  { dm }: Invocation,
  devices: readonly { name: string }[],
  inverted: boolean,
): Promise<Node[]> {
  const nodes = new Map<string, Node>();
  const nodeOf = (number: DeviceNumber): Node => {
    if (!nodes.has(formatNumber(number))) nodes.set(formatNumber(number), { number, children: [], isRoot: true });
    return nodes.get(formatNumber(number))!;
  };
  for (const { name } of devices) {
    const info = await dm.info(name);
    const upper = Object.assign(nodeOf(info), { info });
    for (const lower of (await dm.deps(name)).map(nodeOf)) {
      const [parent, child] = inverted ? [lower, upper] : [upper, lower];
      parent.children.push(child);
      child.isRoot = false;
    }
  }
  return [...nodes.values()].filter(({ isRoot }) => isRoot);
}

async function labelOf(call: Invocation, { number, info }: Node, styles: string[]): Promise<string> {
  const attributes = {
    active: info?.suspended ? 'SUSPENDED' : 'ACTIVE',
    rw: info?.readOnly ? 'RO' : 'RW',
    open: info?.openCount,
    uuid: call.decode(info?.uuid ?? ''),
  };
  const shown = Object.entries(attributes).flatMap(([style, value]) => (info && styles.includes(style) ? [value] : []));
  return [
    call.decode(info?.name ?? ''),
    styles.includes('blkdevname') ? ` <${await call.dm.kernelName(number)}>` : '',
    styles.includes('nodevice') ? '' : ` (${formatNumber(number)})`,
    shown.length > 0 ? ` [${shown.join(', ')}]` : '',
  ].join('');
}

export async function formatTree(call: Invocation, devices: readonly { name: string }[]): Promise<string> {
  const styles = call.options.options?.split(',') ?? [];
  const unknown = styles.find((style) => !STYLES.includes(style));
  if (unknown) throw new UsageError(`Tree option not supported: ${unknown}; use ${STYLES.join(', ')}.`);
  const { LC_ALL, LC_CTYPE, LANG } = process.env;
  const symbols =
    styles.includes('utf') || (!styles.includes('ascii') && /utf-?8/i.test(LC_ALL || LC_CTYPE || LANG || ''))
      ? UTF
      : ASCII;
  const lines: string[] = [];
  const visit = async (node: Node, lead: string, indent: string): Promise<void> => {
    if (lines.push(`${lead}${await labelOf(call, node, styles)}\n`) > MAX_LINES)
      throw new UsageError(`The tree has over ${MAX_LINES} lines; use "dmsetup deps".`);
    for (const [i, child] of node.children.entries()) {
      const isLast = i === node.children.length - 1;
      await visit(
        child,
        `${indent} ${isLast ? symbols.last : symbols.branch}`,
        `${indent} ${isLast ? ' ' : symbols.trunk} `,
      );
    }
  };
  for (const root of await buildGraph(call, devices, styles.includes('inverted'))) await visit(root, '', '');
  return lines.join('');
}
