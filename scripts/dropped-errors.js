// The ESLint rule that an error is dropped only with a reason.

const MESSAGE = 'Say in a comment why this error may be dropped, or name the reason from core/runtime/dropped.ts.';

function isConstant(node) {
  if (!node || node.type === 'Literal') return true;
  if (node.type === 'Identifier') return node.name === 'undefined';
  return (node.elements ?? node.properties)?.length === 0;
}

/** Whether the body of a handler does nothing, or only gives a constant. */
function isIdle(body) {
  if (body.type !== 'BlockStatement') return isConstant(body);
  return body.body.every((statement) => statement.type === 'ReturnStatement' && isConstant(statement.argument));
}

function drops(handler) {
  if (handler?.type === 'Identifier') return handler.name === 'ignore';
  return /FunctionExpression$/.test(handler?.type) && isIdle(handler.body);
}

function isUnread(call) {
  const user = call.parent.type === 'AwaitExpression' ? call.parent.parent : call.parent;
  return user.type === 'ExpressionStatement' || user.operator === 'void';
}

/** All that surrounds a node up to its whole statement, and the function too if that is all it does. */
function placesOf(node) {
  const { body, parent: owner } = node.parent;
  if (!Array.isArray(body)) return [node, ...placesOf(node.parent)];
  if (body.length > 1 || !/Function/.test(owner?.type)) return [node];
  return [node, /^(Export|Method)/.test(owner.parent.type) ? owner.parent : owner];
}

export const droppedErrors = {
  create(context) {
    const { sourceCode } = context;

    /** The comment may be in the handler, at the end of its line, or on the lines above its statement. */
    function requireReason(node) {
      const isOnOwnLine = (comment) => sourceCode.getTokenBefore(comment)?.loc.end.line !== comment.loc.start.line;
      const isBeside = ({ loc }) => loc.start.line >= node.loc.start.line && loc.start.line <= node.loc.end.line;
      if (placesOf(node).some((place) => sourceCode.getCommentsBefore(place).some(isOnOwnLine))) return;
      if (!sourceCode.getAllComments().some(isBeside)) context.report({ node, message: MESSAGE });
    }

    return {
      CallExpression(call) {
        const method = call.callee.property?.name;
        const handler = call.arguments[['catch', 'then'].indexOf(method)];
        if (drops(handler)) requireReason(handler);
        if (method === 'allSettled' && isUnread(call)) requireReason(call);
      },
      CatchClause(clause) {
        if (isIdle(clause.body)) requireReason(clause);
      },
    };
  },
};
