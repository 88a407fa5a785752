import { ThinCheck } from '../../../../core/formats/thin/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { CHECK_OPTIONS, flag, numberOption, report, text, withMetadata } from '../../metadata/index.js';
import { type Command, complain, parseOptions, print } from '../../terminal/io.js';
import { SNAPSHOT_OPTION, USAGE } from './common.js';

const OPTIONS = {
  ...SNAPSHOT_OPTION,
  ...CHECK_OPTIONS,
  'skip-mappings': flag,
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
      const isVerbose = !values.json && !values.quiet;
      if (superblock && isVerbose) {
        const { transaction, metadataMap } = superblock;
        print(`TRANSACTION_ID=${transaction}\nMETADATA_FREE_BLOCKS=${metadataMap.blocks - metadataMap.allocated}\n`);
      }
      const advice =
        fatal + underfull > 0 ? '"dmstack thin repair" saves what it can.' : '--auto-repair corrects this.';
      const details = { repaired, fatal, leaks, underfull };
      const code = report({ problems, count: fatal + leaks + underfull, passed, advice, details }, values);
      if (repaired && isVerbose) complain(`Corrected the counts of ${leaks} blocks.\n`);
      return code;
    },
  );
};
