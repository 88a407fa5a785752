import { SECTOR } from '../../dist/core/block/block-device.js';

/** A write-back cache that was written with no thought of the contract. */
export const careless = {
  name: 'careless',
  version: [1, 0, 0],
  usage: 'DEVICE',
  async create(args, context) {
    const { device, number } = await context.open(args.word('DEVICE'), context.length);
    const dirty = new Map();
    const write = async (offset, data) => {
      for (let at = 0; at < data.length; at += SECTOR)
        dirty.set(offset + at, Buffer.from(data.subarray(at, at + SECTOR)));
    };
    const writeBack = async () => {
      const sectors = [...dirty];
      await Promise.all(sectors.map(([offset, sector]) => device.write(offset, sector)));
      for (const [offset, sector] of sectors) if (dirty.get(offset) === sector) dirty.delete(offset);
      await device.flush();
    };
    let flushing = Promise.resolve();
    const flush = () => (flushing = flushing.then(writeBack, writeBack));
    return {
      async read(offset, into) {
        const newer = new Map(dirty);
        await device.read(offset, into);
        for (let at = 0; at < into.length; at += SECTOR) newer.get(offset + at)?.copy(into, at);
      },
      write,
      writeZeroes: (offset, length) => write(offset, Buffer.alloc(length)),
      discard: async () => {},
      extents: async (_offset, length) => [{ length, hole: false }],
      flush,
      suspend: flush,
      table: () => number,
      status: () => '',
    };
  },
};
