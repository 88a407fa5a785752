import type { Difference, PoolHeader, PoolSink } from '../../../../core/formats/thin/index.js';
import { attributes, type Write } from '../../metadata/index.js';

function superblockTag({ time, transaction, flags, version, ...header }: PoolHeader, isBrief = false): string {
  const sizes = { data_block_size: header.blockSectors, nr_data_blocks: header.dataBlocks };
  const all = { uuid: '', time, transaction, ...(isBrief ? {} : { flags, version }), ...sizes };
  return `<superblock${attributes({ ...all, metadata_snap: header.heldRoot || undefined })}>\n`;
}

/** The formats of `thin_dump`. */
export const DUMP_FORMATS: Record<string, (write: Write) => PoolSink> = {
  xml: (write) => ({
    begin: (header) => write(superblockTag(header)),
    beginDevice: ({ id, mappedBlocks, transaction, creationTime, snapshotTime }) =>
      write(
        `  <device${attributes({ dev_id: id, mapped_blocks: mappedBlocks, transaction, creation_time: creationTime, snap_time: snapshotTime })}>\n`,
      ),
    map: ({ block, dataBlock, length, time }) =>
      write(
        length === 1
          ? `    <single_mapping origin_block="${block}" data_block="${dataBlock}" time="${time}"/>\n`
          : `    <range_mapping origin_begin="${block}" data_begin="${dataBlock}" length="${length}" time="${time}"/>\n`,
      ),
    endDevice: () => write('  </device>\n'),
    end: () => write('</superblock>\n'),
  }),
  human_readable: (write) => ({
    begin: ({ time, transaction, flags, version, blockSectors, dataBlocks, heldRoot }) =>
      write(
        `begin superblock: ${['""', time, transaction, flags, version, blockSectors, dataBlocks, ...(heldRoot ? [heldRoot] : [])].join(', ')}\n`,
      ),
    beginDevice: ({ id, mappedBlocks, transaction, creationTime, snapshotTime }) =>
      write(
        `device: ${id}\nmapped_blocks: ${mappedBlocks}\ntransaction: ${transaction}\ncreation time: ${creationTime}\nsnap time: ${snapshotTime}\n`,
      ),
    map({ block, dataBlock, length, time }) {
      const range = (first: number): string => (length === 1 ? `${first}` : `(${first}..${first + length - 1})`);
      return write(`    ${range(block)} -> ${range(dataBlock)}, ${time}\n`);
    },
    endDevice: () => write('\n'),
    end: () => write('end superblock\n'),
  }),
};

async function writeBriefly(write: Write, differences: AsyncIterable<Difference>): Promise<void> {
  let open: Difference | undefined;
  const close = (): Promise<void> | void =>
    open && write(`    <${open.kind} begin="${open.block}" length="${open.length}"/>\n`);
  for await (const difference of differences) {
    if (open?.kind === difference.kind && open.block + open.length === difference.block)
      open.length += difference.length;
    else {
      await close();
      open = difference;
    }
  }
  await close();
}

async function writeVerbosely(write: Write, differences: AsyncIterable<Difference>): Promise<void> {
  let open: string | undefined;
  for await (const { kind, block, length, left, right } of differences) {
    if (kind !== open) await write(`${open ? `    </${open}>\n` : ''}    <${kind}>\n`);
    open = kind;
    const data =
      kind === 'different' ? { left_data_begin: left, right_data_begin: right } : { data_begin: left ?? right };
    await write(`      <range${attributes({ begin: block, ...data, length })}/>\n`);
  }
  if (open) await write(`    </${open}>\n`);
}

/** The XML of `thin_delta`. */
export async function writeDelta(
  write: Write,
  header: PoolHeader,
  [left, right]: number[],
  differences: AsyncIterable<Difference>,
  verbose: boolean,
): Promise<void> {
  await write(`${superblockTag(header, true)}  <diff${attributes({ left, right })}>\n`);
  await (verbose ? writeVerbosely : writeBriefly)(write, differences);
  await write('  </diff>\n</superblock>\n');
}
