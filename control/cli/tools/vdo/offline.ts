import { formatSize, parseSize } from '../../../../conf/text/sizes.js';
import type { BlockDevice } from '../../../../core/block/block-device.js';
import {
  BLOCK,
  checkVolume,
  type Compression,
  defaultCodecs,
  describeCompression,
  eraseSignatures,
  findSuperblock,
  lastServedId,
  type Losses,
  MAX_PHYSICAL_BYTES,
  requireBlank,
  requireValidSizes,
  type Sizes,
  writeEmptyVolume,
} from '../../../../core/volume/index.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
import { withoutSecrets } from '../../../../core/transports/index.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { environment, withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';
import { RemoteCopies } from './remote-copies.js';
import { describeLosses, describeReport, VDO_USAGE } from './text.js';

export function tableLineFor(
  device: string,
  sectors: number | 'SECTORS',
  physicalBlocks: number,
  compression?: Compression,
): string {
  const isCompressed = compression && compression.type !== 'off';
  const options = isCompressed ? ` compression on compressionType ${describeCompression(compression)}` : '';
  return `0 ${sectors} vdo V4 ${device} ${physicalBlocks} 4096 32768 16380${options}`;
}

/** With no `logicalBlocks`, the first table gives them. */
export async function formatDevice(device: BlockDevice, logicalBlocks: number, force: boolean): Promise<Sizes> {
  const sizes = { logicalBlocks, physicalBlocks: Math.floor(Math.min(device.size, MAX_PHYSICAL_BYTES) / BLOCK) };
  requireValidSizes(sizes);
  const found = await findSuperblock(device).catch((error: unknown) =>
    force ? undefined : Promise.reject(error as Error),
  );
  if (found && !force) throw new StackError('EEXIST', 'it already holds a volume; --force destroys that');
  await (force ? eraseSignatures(device) : requireBlank(device));
  await writeEmptyVolume(device, sizes, environment.random, found && lastServedId(found.newest));
  return sizes;
}

export const format: Command = async (args) => {
  const options = {
    force: { type: 'boolean', short: 'f' },
    'logical-size': { type: 'string' },
    size: { type: 'string' },
  } as const;
  const { values, positionals } = parseOptions(args, options, VDO_USAGE, [1, 1]);
  const size = values['logical-size'] ?? values.size;
  const logicalBlocks = size === undefined ? 0 : Math.floor((parseSize(size) ?? 0) / BLOCK);
  if (size !== undefined && logicalBlocks === 0)
    throw invalid(`"${size}" is not a logical size; give one from 4K to 4P, such as 100G`);
  await withDevice(positionals[0]!, 'write', async (device) => {
    const sizes = await formatDevice(device, logicalBlocks, values.force ?? false);
    const logical = logicalBlocks ? `, logical size ${formatSize(logicalBlocks * BLOCK)}` : '';
    print(`Formatted ${formatSize(sizes.physicalBlocks * BLOCK)}${logical}. Its table is:\n`);
    print(`${tableLineFor(withoutSecrets(positionals[0]!), logicalBlocks * 8 || 'SECTORS', sizes.physicalBlocks)}\n`);
  });
};

export const check: Command = async (args) => {
  const { values, positionals } = parseOptions(
    args,
    { repair: { type: 'boolean' }, 'bad-sectors': { type: 'boolean' }, json: { type: 'boolean' } },
    VDO_USAGE,
    [1, 1],
  );
  const { repair = false } = values;
  const progress = new Progress('checking');
  const options = {
    environment,
    codecs: defaultCodecs(),
    repair,
    trustsGateway: values['bad-sectors'],
    onProgress: progress.update,
    beforeLoss: (losses: Losses) => complain(describeLosses(losses)),
  };
  const report = await withDevice(positionals[0]!, repair ? 'write' : 'read', (device) =>
    checkVolume(new RemoteCopies(device), options),
  ).finally(progress.end);
  const sound = report.problemCount === 0;
  const content = report.rolledBack ? 'older data or zeros' : 'zeros';
  const advice = repair
    ? `Repaired. Lost ranges now read as ${content}.`
    : 'Run it again with --repair to rebuild what can be rebuilt.';
  if (values.json) printJson({ sound, repaired: repair && !sound, ...report });
  else print(describeReport(withoutSecrets(positionals[0]!), report, advice));
  return Number(repair ? report.lost.length > 0 || report.rolledBack : !sound);
};
