// The first import of each of our programs.
import { closeUnaskedDebugger, ignoreDebugSignal } from './privacy.js';

ignoreDebugSignal();
closeUnaskedDebugger();
