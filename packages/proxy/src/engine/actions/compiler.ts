/** Gives the switch's instructions for a rule's, checked and encoded, and remembers those that fit any rule. */
import {
  MAX_MATCH13_LENGTH,
  MAX_MESSAGE_LENGTH,
  OF10,
  OpenFlowError,
  stageInstructions,
} from '@flowprism/openflow';
import type { FlowModView, Instructions, Match, Version } from '@flowprism/openflow';
import { attempt, Refusal } from '../refusal.ts';
import { checkFields } from '../strategies/strategy.ts';
import { splitsByTag, tagVariants } from '../strategies/tags.ts';
import type { ActionContext, OnViolation } from './confine.ts';
import { kindOf, Memo, wordsOf } from './memo.ts';
import { compile, dress } from './program.ts';
import type { Program } from './program.ts';

const MAX_ENCODINGS = 64;

/** The instructions of one entry. */
export interface Encoded {
  readonly instructions: Instructions;
  readonly words: readonly number[];
  readonly kind: number;
  /** The entry's ingress port if the program outputs to it, and else zero. */
  readonly ingress: number;
}

export interface Compiled extends Program {
  readonly guest: Version;
  /** Tagged and untagged packets need entries of their own. */
  readonly splits: boolean;
  /** As signed words. */
  readonly outputs: readonly number[];
  readonly encodings: Encoded[];
  /** Why a guest may not write this now. A rule that it wrote earlier stays, less the actions at fault. */
  refusal: OpenFlowError | undefined;
}

/** The actions of a packet-out. */
export interface PacketActions {
  readonly words: readonly number[];
  /** The packet goes to the controller or the tables. */
  readonly returns: boolean;
  /** Outputs to the controller that the proxy carries out itself. */
  readonly echoes: number;
  readonly onlyPort: number;
}

export class Compiler {
  readonly packets = new Memo<PacketActions>();
  /** Changes whenever all that was compiled becomes void. */
  epoch = 0;
  readonly #context: ActionContext;
  readonly #memo = new Memo<Compiled>();
  readonly #onMiss: () => void;

  /** `onMiss` is called before work that may take long. */
  constructor(context: ActionContext, onMiss: () => void) {
    this.#context = context;
    this.#onMiss = onMiss;
  }

  /** Call it when the slice's policy, groups or meters change. */
  forget(): void {
    this.#memo.clear();
    this.packets.clear();
    this.epoch++;
  }

  /** For a rule that a guest writes. Throws if the slice may not have it, or the switch cannot do it. */
  admit(mod: FlowModView): Compiled {
    const compiled = this.#lookUp(mod, 'refuse');
    if (compiled.refusal) throw compiled.refusal;
    return compiled;
  }

  /** For a rule that was admitted earlier. */
  stored(mod: FlowModView): Compiled {
    return this.#lookUp(mod, 'omit');
  }

  /** For an entry of the rule with this match. */
  encode(compiled: Compiled, match: Match): Encoded {
    const { encodings, outputs } = compiled;
    const kind = kindOf(match);
    const port = match.valueAt(0);
    let ingress = 0;
    for (let i = 0; i < outputs.length; i++) if (outputs[i] === port) ingress = port;
    for (let i = 0; i < encodings.length; i++)
      if (encodings[i]!.kind === kind && encodings[i]!.ingress === ingress) return encodings[i]!;
    const { version } = this.#context.strategy.first.dialect;
    const instructions = dress(this.#context, compiled, compiled.guest, match);
    const { view, length } = stageInstructions(version, instructions);
    if (length > MAX_MESSAGE_LENGTH - (version === OF10 ? 72 : 48 + MAX_MATCH13_LENGTH))
      throw new Refusal('badAction.tooMany', "on the switch, the rule's actions would not fit in a message");
    if (encodings.length === MAX_ENCODINGS) encodings.length = 0;
    const encoded = { instructions, words: wordsOf(view, 0, length), kind, ingress };
    encodings.push(encoded);
    return encoded;
  }

  #lookUp(mod: FlowModView, onViolation: OnViolation): Compiled {
    const { view, instructionsAt, end, match } = mod;
    const setting = (mod.tableId << 8) | mod.version;
    const kind = kindOf(match);
    const known = this.#memo.get(view, instructionsAt, end, setting, kind, match.valueAt(0));
    if (known) return known;
    this.#onMiss();
    const compiled =
      onViolation === 'refuse' ? this.#compile(mod, 'refuse') : attempt(() => this.#compile(mod, 'refuse'));
    if (!compiled) return this.#compile(mod, 'omit');
    const ingress = compiled.usesIngress ? match.valueAt(0) : undefined;
    if (compiled.general) this.#memo.set(view, instructionsAt, end, { setting, kind, ingress }, compiled);
    return compiled;
  }

  #compile(mod: FlowModView, onViolation: OnViolation): Compiled {
    const { match, tableId, version: guest } = mod;
    const table = this.#context.strategy.table(tableId);
    const written = mod.instructions();
    const { instructions, toController, punted, traits, general, usesIngress } = compile(
      this.#context,
      { instructions: written, match, tableId },
      onViolation,
    );
    const splits = splitsByTag(written, match, guest, table.dialect.version);
    const outputs: number[] = [];
    for (const action of instructions.apply ?? [])
      if (action.type === 'output') outputs.push(action.port | 0);
    const compiled: Compiled = {
      instructions,
      toController,
      punted,
      traits,
      general,
      usesIngress,
      guest,
      splits,
      outputs,
      encodings: [],
      refusal: undefined,
    };
    try {
      for (const variant of splits ? tagVariants(match) : [match]) {
        table.abilities.check(this.encode(compiled, variant).instructions);
        if (variant !== match) checkFields(table, variant);
      }
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      compiled.refusal = error;
    }
    return compiled;
  }
}
