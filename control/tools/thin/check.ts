import { ThinCheck } from '../../../core/formats/thin/index.js';
import { invalid } from '../../../core/runtime/errors.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { flag, numberOption, SNAPSHOT_OPTION, text, USAGE, withMetadata } from './common.js';

const OPTIONS = {
  ...SNAPSHOT_OPTION,
  quiet: { ...flag, short: 'q' },
  json: flag,
  'skip-mappings': flag,
  'super-block-only': flag,
  'ignore-non-fatal-errors': flag,
  'auto-repair': flag,
  'clear-needs-check-flag': flag,
  'override-mapping-root': text,
} as const;

export const check: Command = (args) => {
  const { values, positionals } = parseOptions(args, OPTIONS, USAGE, [1, 1]);
  const { 'metadata-snap': snapshot = false, 'auto-repair': repairs } = values;
  const depth = values['super-block-only'] ? 'superblock' : values['skip-mappings'] ? 'devices' : 'everything';
  const mappingRoot = numberOption('override-mapping-root', values['override-mapping-root']);
  const writes = repairs || values['clear-needs-check-flag'];
  if ((writes && (snapshot || mappingRoot !== undefined)) || (repairs && depth !== 'everything'))
    throw invalid(
      'metadata is changed only after a check of its own trees; leave out the option that narrows the check',
    );

  return withMetadata(
    positionals[0]!,
    writes ? 'write' : snapshot ? 'peek' : 'read',
    'checking',
    async (blocks, progress) => {
      const result = await new ThinCheck(blocks, { depth, snapshot, mappingRoot, onProgress: progress.update }).run();
      progress.end();
      const { fatal, leaks, underfull, problems, superblock } = result;
      const repaired = Boolean(repairs) && fatal === 0 && leaks > 0;
      if (repaired) await result.repairLeaks();
      const passed =
        fatal === 0 && Boolean(values['ignore-non-fatal-errors'] || (repaired ? 0 : leaks) + underfull === 0);
      if (passed && writes) await result.clearNeedsCheck();
      if (values.json) printJson({ passed, repaired, fatal, leaks, underfull, problems });
      if (values.json || values.quiet) return Number(!passed);
      if (superblock) {
        const { transaction, metadataMap } = superblock;
        print(`TRANSACTION_ID=${transaction}\nMETADATA_FREE_BLOCKS=${metadataMap.blocks - metadataMap.allocated}\n`);
      }
      const unlisted = fatal + leaks + underfull - problems.length;
      for (const problem of [...problems, ...(unlisted > 0 ? [`and ${unlisted} more`] : [])]) complain(`${problem}\n`);
      if (repaired) complain(`Corrected the counts of ${leaks} blocks.\n`);
      if (!passed)
        complain(
          fatal + underfull > 0 ? '"dmstack thin repair" saves what it can.\n' : '--auto-repair corrects this.\n',
        );
      return Number(!passed);
    },
  );
};
