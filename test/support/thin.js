import { writeFileSync } from 'node:fs';
import { BlockManager } from '../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { ThinCheck } from '../../dist/core/formats/thin/check.js';
import { PoolContents } from '../../dist/core/formats/thin/contents.js';
import { DUMP_FORMATS } from '../../dist/control/cli/tools/thin/listings.js';
import { run, succeed } from './system.js';

export function memoryDevice(bytes) {
  return {
    bytes,
    size: bytes.length,
    read: async (offset, into) => void bytes.copy(into, 0, offset),
    write: async (offset, data) => void data.copy(bytes, offset),
    flush: async () => {},
  };
}

export async function problemsIn(bytes) {
  return (await new ThinCheck(new BlockManager(memoryDevice(bytes))).run()).problems;
}

export async function dumpOf(bytes) {
  let xml = '';
  const contents = await PoolContents.open(new BlockManager(memoryDevice(bytes)));
  await contents.copyTo(DUMP_FORMATS.xml((text) => void (xml += text)));
  return xml;
}

let version;

/** Whether the real tools are 0.9, which we match exactly. Later ones spell dumps differently, and fail with 64. */
export async function hasYardstickTools() {
  return (await (version ??= run('thin_check', ['--version']))).stdout.startsWith('0.9');
}

/** A dump without what versions of the real tools spell differently: shared leaves, split runs and optional attributes. */
export function meaningOf(xml) {
  const definitions = new Map();
  const lines = xml
    .replace(/ metadata_snap="\d+"| flags="0"/g, '')
    .replace(/<def name="(\d+)">(.*?)<\/def>/gs, (_, name, body) => {
      definitions.set(name, body);
      return '';
    })
    .replace(/<ref name="(\d+)"\/>/g, (_, name) => definitions.get(name))
    .match(/<.*>/g);
  const merged = [];
  for (const line of lines) {
    if (!line.includes('_mapping ')) {
      merged.push(line);
      continue;
    }
    const numbers = line.match(/\d+/g).map(Number);
    const [block, data, length, time] = numbers.length === 4 ? numbers : numbers.toSpliced(2, 0, 1);
    const last = merged.at(-1);
    if (last.time === time && last.block + last.count === block && last.data + last.count === data)
      last.count += length;
    else merged.push({ block, data, count: length, time });
  }
  return JSON.stringify(merged);
}

/** Throws unless we and the real tools find the metadata sound, and read the same from it. */
export async function agreeWithRealTools(bytes, file) {
  const problems = await problemsIn(bytes);
  if (problems.length > 0) throw new Error(problems.join('\n'));
  writeFileSync(file, bytes);
  await succeed(run('thin_check', [file]));
  const theirs = await succeed(run('thin_dump', [file]));
  const ours = await dumpOf(bytes);
  // Version 0.9 leaves out where the metadata snapshot is.
  const agree = (await hasYardstickTools())
    ? theirs === ours.replace(/ metadata_snap="\d+"/, '')
    : meaningOf(theirs) === meaningOf(ours);
  if (!agree) throw new Error(`thin_dump read:\n${theirs}\nWe read:\n${ours}`);
}

/** `devices` gives each device's runs as [block, data block, length, time]. */
export function poolXml(devices, { dataBlocks = 1000, time = 1 } = {}) {
  const body = Object.entries(devices).flatMap(([id, runs]) => [
    `  <device dev_id="${id}" mapped_blocks="${runs.reduce((sum, run) => sum + run[2], 0)}" transaction="0" creation_time="0" snap_time="${time}">`,
    ...runs.map(([block, data, length, at = 0]) =>
      length === 1
        ? `    <single_mapping origin_block="${block}" data_block="${data}" time="${at}"/>`
        : `    <range_mapping origin_begin="${block}" data_begin="${data}" length="${length}" time="${at}"/>`,
    ),
    '  </device>',
  ]);
  const head = `<superblock uuid="" time="${time}" transaction="3" flags="0" version="2" data_block_size="128" nr_data_blocks="${dataBlocks}">`;
  return [head, ...body, '</superblock>', ''].join('\n');
}
