import type { Fault } from '@flowprism/proxy/api';
import type { RefObject } from 'preact';

interface Props {
  readonly text: string;
  readonly faults: readonly Fault[];
  readonly area: RefObject<HTMLTextAreaElement | null>;
  edit(text: string): void;
  save(): void;
}

/** A plain text area, so that keys and screen readers work as everywhere, with lines and faults drawn beneath it. */
export function Editor({ text, faults, area, edit, save }: Props) {
  const lines = text.split('\n');
  const marked = [...new Map(faults.toReversed().map((fault) => [fault.line, fault])).values()];
  const longest = lines.reduce((most, line) => Math.max(most, line.length), 0);
  const onKeyDown = (event: KeyboardEvent) => {
    if (!(event.ctrlKey || event.metaKey) || event.key !== 's') return;
    event.preventDefault();
    save();
  };
  return (
    <div class="editor">
      <pre aria-hidden="true">{lines.map((_, index) => index + 1).join('\n')}</pre>
      <div style={{ minWidth: `${longest + 4}ch` }}>
        {marked.map(({ line, column, message }) => {
          const written = lines[line - 1] ?? '';
          const word = /^[^\s:,\]}]*/.exec(written.slice(column - 1))![0];
          return (
            <div class="mark" aria-hidden="true" data-line={line} style={{ '--line-number': line }}>
              <span>
                {written.slice(0, column - 1)}
                <u>{word}</u>
                {written.slice(column - 1 + word.length)}
              </span>
              {message}
            </div>
          );
        })}
        <textarea
          ref={area}
          aria-label="Slice file"
          aria-invalid={faults.length > 0}
          rows={Math.max(18, lines.length + 1)}
          wrap="off"
          spellcheck={false}
          value={text}
          onInput={(event) => edit(event.currentTarget.value)}
          onKeyDown={onKeyDown}
        />
      </div>
    </div>
  );
}

export function moveCaret(area: HTMLTextAreaElement, { line, column }: Fault): void {
  const offset = area.value.split('\n', line - 1).reduce((sum, each) => sum + each.length + 1, column - 1);
  area.setSelectionRange(offset, offset);
  area.focus();
}
